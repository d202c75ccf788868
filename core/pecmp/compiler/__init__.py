"""Compiles a Topology into a Plan.

shortest paths -> weights -> groups that fit -> offset rows -> (+ hop rows) -> matrices
"""

from pecmp.compiler.pipeline import compile_fabric

__all__ = ["compile_fabric"]
