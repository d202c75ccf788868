from dataclasses import replace

import pytest

from pecmp.compiler import compile_fabric
from pecmp.errors import PecmpError
from pecmp.formats import load_fabric
from pecmp.table import Matrix
from pecmp_runtime.validation import validate_table
from tests.support import FABRICS


def with_matrix(*parts):
    return lambda t: replace(t, routes=(replace(t.routes[0], matrix=Matrix(*parts)),))


def with_selectors(**fields):
    plain = {"codes": ((0, 1), (0, 2)), "successors": ((1,), (0,)), "start": (0,)}
    return lambda t: replace(t, selectors=replace(t.selectors, **{**plain, **fields}))


FLAWS = {
    "meant for tor2": lambda t: replace(t, node="tor2"),
    "two ports have one name": lambda t: replace(t, ports=t.ports * 2),
    "not that of an interface": lambda t: replace(t, ports=(replace(t.ports[0], name="x" * 16),)),
    "below IPv6's minimum": lambda t: replace(t, ports=(replace(t.ports[0], mtu=68),)),
    "a prefix has two routes": lambda t: replace(t, routes=t.routes * 2),
    "needs rows of 1 to": with_matrix(((),)),
    "port that does not exist": with_matrix(((99,),)),
    "row that does not exist": with_matrix(((0,),), (0, 1)),
    "same number of selectors": with_selectors(codes=((), ())),
    "two meanings": with_selectors(codes=((0, 1), (0, 1))),
    "does not fit the dscp field": with_selectors(codes=((0, 1), (0, 64))),
    "not an offset selector": with_selectors(successors=((2,), (0,))),
    "start on a selector": with_selectors(start=(2,)),
}


@pytest.mark.parametrize("complaint", FLAWS)
def test_a_flawed_table_is_refused(complaint):
    table = compile_fabric(load_fabric(FABRICS / "leaf-spine.yaml").topology).table("tor1")
    validate_table(table, "tor1")
    with pytest.raises(PecmpError, match=complaint):
        validate_table(FLAWS[complaint](table), "tor1")
