"""Finding faults with probes, and draining them. docs/healing.md has the rules.

Start with `survey`, which has agents probe; `auto_drain` acts on what they find. `coverage`,
`localise` and `safeguards` do no I/O.
"""
