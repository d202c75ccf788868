"""A fabric in network namespaces, with faults, workloads and experiments.

`__init__.pyi` lists the public names. They load on first use, since pytest always imports this.
"""

from pecmp.exports import lazy_exports

__getattr__, __dir__ = lazy_exports(__name__)
