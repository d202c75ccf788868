"""Finding faults with probes, and draining them. docs/healing.md has the rules.

`coverage`, `likelihood`, `localise`, `guards` and `damping` do no I/O. `survey` has agents probe,
and `loop` acts on what they find.
"""
