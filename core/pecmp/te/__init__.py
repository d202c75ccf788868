"""Traffic engineering: from a demand matrix to splits over paths, and on to a plan.

`__init__.pyi` lists the public names. The solvers, and NumPy with them, load on first use.
"""

from pecmp.exports import lazy_exports

__getattr__, __dir__ = lazy_exports(__name__)
