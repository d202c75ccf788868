"""The generators of uneven fabrics, under their public names."""

from pecmp.formats.uneven import GENERATIONS, SpineFree, Striped, Striping

__all__ = ["GENERATIONS", "SpineFree", "Striped", "Striping"]
