"""Ways to solve a flow problem over given paths, a module for each.

Start at `problem`, which they share. `lp` is exact, `prices` comes within a proven gap on problems
too large for it, and `ncflow` and `heuristics` (POP and CSPF) are what these are compared with.
"""
