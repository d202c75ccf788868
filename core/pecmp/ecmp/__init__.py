"""The compiler and the verifier for fabrics with fixed cables, such as a Clos.

Start at `compiler`. Its passes are `shortest`, `groups`, `offset_rows` (with `ranked_rows`, and
`kept_rows` in an update) and `hop_rows`. `verifier` and its `checks` use none of them.
"""
