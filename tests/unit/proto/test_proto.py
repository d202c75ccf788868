import subprocess
import sys
from dataclasses import replace

import pytest

from pecmp.compiler import compile_fabric
from pecmp.errors import InputError, PecmpError
from pecmp.formats import load_fabric
from pecmp_proto.documents import pack, to_plain, unpack
from pecmp_proto.tables import apply_update, decode_table, encode_table, make_update
from pecmp_proto.v1 import operator_pb2
from tests.support import FABRICS, ROOT


def plan_of(name):
    return compile_fabric(load_fabric(FABRICS / name).topology)


def test_the_stubs_match_the_proto_files(tmp_path):
    subprocess.run([sys.executable, ROOT / "proto/generate.py", tmp_path], check=True)

    def stubs(root):
        return {file.name: file.read_text() for file in root.glob("pecmp_proto/*/*_pb2*")}

    assert stubs(tmp_path) == stubs(ROOT / "proto"), "run proto/generate.py"


@pytest.mark.parametrize("name", sorted(file.name for file in FABRICS.glob("*.yaml")))
def test_a_table_survives_the_wire(name):
    plan = plan_of(name)
    for table in map(plan.table, plan.topology.nodes):
        assert decode_table(encode_table(table)) == table


def test_any_table_can_be_sent_as_a_difference_from_any_other():
    plan = plan_of("three-tier.yaml")
    tables = [encode_table(plan.table(node)) for node in plan.topology.nodes]
    tables.append(encode_table(replace(plan.table("tor1"), routes=(), ports=())))
    for table in tables:
        for base in (None, *tables):
            assert apply_update(make_update(table, base), base) == table


def test_an_update_carries_only_the_route_that_changed():
    table = plan_of("three-tier.yaml").table("leaf1")
    flipped = replace(table.routes[0], symmetric=not table.routes[0].symmetric)
    changed = encode_table(replace(table, routes=(flipped, *table.routes[1:])))
    update = make_update(changed, encode_table(table))
    assert update.changes == type(changed)(routes=changed.routes[:1])
    with pytest.raises(PecmpError, match="never sent"):
        apply_update(update, None)
    with pytest.raises(PecmpError, match="does not match its cookie"):
        apply_update(update, encode_table(replace(table, node="another")))


def test_a_malformed_table_is_refused():
    message = encode_table(plan_of("leaf-spine.yaml").table("tor1"))
    message.routes[0].prefixes[0].length = 200
    with pytest.raises(PecmpError, match="malformed"):
        decode_table(message)


def test_a_document_has_a_limit_and_must_be_whole():
    assert unpack(pack("å" * 50), limit=100) == "å" * 50
    with pytest.raises(InputError, match="larger than the limit"):
        unpack(pack("x" * 101), limit=100)
    with pytest.raises(InputError, match="cut short"):
        unpack(pack("text")[:-1])


def test_plain_data_has_numbers_names_and_none():
    plain = to_plain(operator_pb2.Status(version=2**40, phase="PHASE_MOVING_HOSTS"))
    assert (plain["version"], plain["phase"], plain["bank"]) == (2**40, "moving_hosts", None)
