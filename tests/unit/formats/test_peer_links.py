"""Links that carry no routes: stating them, guessing them, and the checks that leave them out."""

import pytest

from pecmp.drawing import FabricView
from pecmp.drawing.graph_text import to_dot
from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from tests.support import pecmp_json

UPLINKS = "leaf1 -- spine1; leaf1 -- spine2; leaf2 -- spine1; leaf2 -- spine2"
HOSTS = "host1 -- leaf1; host2 -- leaf2"
CONTAINERLAB = """
topology:
  nodes: {spine1: {}, leaf1: {}, leaf2: {}, host1: {}, host2: {}}
  links:
    - endpoints: ["leaf1:eth1", "spine1:eth1"]
    - endpoints: ["leaf2:eth1", "spine1:eth2"]
    - endpoints: ["host1:eth1", "leaf1:eth2"]
    - endpoints: ["host2:eth1", "leaf2:eth2"]
    - {endpoints: ["leaf1:eth3", "leaf2:eth3"], labels: {%s}}
"""
NATIVE = "hosts: [h1, h2]\nswitches: [a, b, s]\nlinks: [[h1, a], [h2, b], %s]"


def dot(*parts):
    return f"graph {{ {'; '.join(parts)} }}"


def unrouted(loaded):
    return [(link.a, link.b) for link in loaded.topology.links if not link.routed]


@pytest.mark.parametrize(
    ("text", "count"),
    [(CONTAINERLAB % "", 1), (dot(UPLINKS, HOSTS, "leaf1 -- leaf2", "leaf2 -- leaf1"), 2)],
)
def test_a_peer_link_that_would_idle_the_spines_is_kept_out_of_routing(text, count):
    loaded = parse_fabric(text)
    assert unrouted(loaded) == [("leaf1", "leaf2")] * count
    [warning] = loaded.warnings
    assert "peer link leaf1–leaf2 while spine1 went unused" in warning


@pytest.mark.parametrize("routed", ["true", "false"])
def test_a_file_that_says_so_is_believed_and_dot_output_says_so(routed):
    loaded = parse_fabric(CONTAINERLAB % f"routed: {routed}")
    assert (len(unrouted(loaded)), loaded.warnings) == (routed == "false", ())
    again = parse_fabric(to_dot(FabricView("pair", loaded.topology)))
    assert (unrouted(again), again.warnings) == (unrouted(loaded), ())


@pytest.mark.parametrize(
    "parts",
    [
        (HOSTS,),  # the only way
        (UPLINKS, HOSTS, "host1 -- leaf2"),  # no two hosts need it
        (UPLINKS, HOSTS, "host3 -- leaf3; leaf3 -- leaf2"),  # a chain, and no pair
    ],
)
def test_other_links_between_leaves_carry_routes(parts):
    assert unrouted(parse_fabric(dot(*parts, "leaf1 -- leaf2"))) == []


def test_another_word_is_refused():
    with pytest.raises(InputError, match=r"9: routed cannot be .maybe"):
        parse_fabric(CONTAINERLAB % "routed: maybe")


def test_reach_and_mtus_are_judged_by_the_links_that_carry_routes():
    with pytest.raises(InputError, match=r"unreachable.*`routed: false` aside"):
        parse_fabric(NATIVE % "[a, s], {ends: [a, b], routed: false}")
    narrow = "[a, s], [b, s], {ends: [a, b], mtu: 1400, routed: %s}"
    assert parse_fabric(NATIVE % narrow % "false").warnings == ()
    assert "exceed the MTU" in parse_fabric(NATIVE % narrow % "true").warnings[0]


def test_verify_lists_the_readers_warnings_in_its_json(tmp_path):
    (file := tmp_path / "pair.dot").write_text(dot(UPLINKS, HOSTS, "leaf1 -- leaf2"))
    report = pecmp_json("verify", file)
    assert report["guarantee"] == "first-rto"
    [warning] = report["warnings"]
    assert (warning["check"], "peer link" in warning["message"]) == ("file", True)
