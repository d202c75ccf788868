"""Uniform-cost multi-path routing (UCMP, SIGCOMM 2024): the compiler for rotor networks.

Start at `compiler`. `groups` finds paths through the `circuits`, and `buckets` says which flow
sizes take which. `verifier` checks a plan apart from all that, and `study` serves `pecmp ucmp
paths`. Daemons load only `fabric`, which must stay free of NumPy.
"""
