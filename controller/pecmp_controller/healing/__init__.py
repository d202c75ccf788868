"""Finding faults with probes, and draining them. docs/healing.md has the rules.

Start with `survey`, which has agents probe; `auto_drain` acts on what they find. `check` finds out
whether the switches obey selectors at all, without which a survey means nothing. `coverage`,
`localise`, `safeguards`, `traces` and `violations` do no I/O.
"""
