"""Traffic engineering: from a demand matrix to splits over paths, and on to next hops.

Start at `pipeline`: it finds `candidates` in a `network`, and runs one of the `solvers` on the
`workers`. `tables` turns its `solution` into next hops, by way of `flows` and `balancing`, and
`traffic` makes up demands.

`__init__.pyi` lists the public names. They load on first use, and NumPy with them.
"""

from pecmp.exports import lazy_exports

__getattr__, __dir__ = lazy_exports(__name__)
