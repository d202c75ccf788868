"""The core of pecmp: topologies, plans and the algorithms between them. No sockets, no root.

`__init__.pyi` lists the names that most programs need, and docs/api.md all that are public.
"""

from pecmp.exports import lazy_exports

__getattr__, __dir__ = lazy_exports(__name__)
