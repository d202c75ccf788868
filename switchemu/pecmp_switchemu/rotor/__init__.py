"""Emulates the ToRs and circuit switches of a rotor network.

Each frame carries the time at which it leaves its circuit, and every node decides by that time
rather than by its own clock. A late emulator therefore delivers late, but by the same paths.

`tor`, `health` and `encapsulation` do no I/O; `node` gives them sockets and timers.
"""
