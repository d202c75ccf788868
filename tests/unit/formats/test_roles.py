import pytest

from pecmp.errors import InputError
from pecmp.formats import parse_fabric
from pecmp.formats.foreign.roles import Role, role_in
from tests.unit.formats.samples import NATIVE, hosts

SRL, FRR, PLAIN = "{kind: srl}", "{kind: linux, image: frrouting/frr}", "{kind: linux}"


def lab(links, **nodes):
    """`links` is a text such as `a=b b=c`. Nodes that are not given are plain containers."""
    ends = [link.split("=") for link in links.split()]
    kinds = {name: nodes.get(name.replace("-", "_"), PLAIN) for pair in ends for name in pair}
    listed = ", ".join(f"{name}: {kind}" for name, kind in kinds.items())
    cables = ", ".join(f"endpoints: ['{a}:e{n}', '{b}:e{n}']" for n, (a, b) in enumerate(ends))
    return f"topology: {{nodes: {{{listed}}}, links: [{cables}]}}"


@pytest.mark.parametrize(
    ("role", "texts"),
    [
        (Role.SWITCH, "compute-leaf1 server_leaf mgmt-leaf route-server1 HostFacingSwitch core2"),
        (Role.HOST, "leaf1-host host1-leaf1 internet-web1 server-r1 HostA1 h1 core-server"),
        (Role.MANAGEMENT, "oob-server oob-mgmt-switch mgmt-sw1 fake"),
        (None, "ghost storage Paris history"),
    ],
)
def test_a_role_is_read_as_a_whole(role, texts):
    assert {text: role_in(text) for text in texts.split()} == dict.fromkeys(texts.split(), role)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (lab("x=y y=z", y=SRL, z="{kind: srl, labels: {role: server}}"), "x z"),
        (lab("x=y y=host1", y=SRL, host1=SRL), "x"),
        (lab("x=a x=b border1=a border1=b a=b", a=SRL, b=SRL), "border1 x"),
        (lab("x=a y=b a=spine1 b=spine1", a=SRL, b=SRL), "x y"),
        (lab("x=mgmt-leaf1 y=mgmt-leaf1", mgmt_leaf1=SRL), "x y"),
        (lab("gpu1=a gpu1=b x=a", gpu1=FRR, a=FRR, b=FRR), "gpu1 x"),
        (lab("x=a tg=a tg=b a=b", a=SRL, b=SRL, tg="{kind: keysight_ixia-c-one}"), "tg x"),
        (lab("x=a a=b a=c b=c", a=SRL, b=SRL, c="{kind: linux, image: docker-sonic-vs}"), "x"),
        (lab("h1=a h1=b h2=a h2=b"), "h1 h2"),
        (lab("x=leaf1 x=leaf2 leaf1=spine1"), "x"),
        ("graph { a [type=host]; server1 [type=switch]; a -- server1 -- b }", "a"),
        ("graph { alice -- sw1 -- sw2 -- bob }", "alice bob"),
        ("graph { oslo -- p1 -- p2 -- rome; p1 -- pe1 }", ""),
    ],
)
def test_role_comes_before_kind_before_name_before_shape(text, expected):
    assert hosts(parse_fabric(text).topology) == expected.split()


def test_a_name_that_was_overruled_is_noted():
    notes = parse_fabric(lab("x=y y=host1", y=SRL, host1=SRL)).notes
    assert any("despite their names" in note and note.endswith(": host1") for note in notes)


STAR = "graph { a [role=host]; {a n1 n2 h1 oob1} -- hub }"


def test_the_user_overrides_everything_and_a_name_beats_a_pattern():
    loaded = parse_fabric(STAR, hosts=["n*, oob1"], switches=["n2", "a,h1"])
    assert hosts(loaded.topology) == ["n1", "oob1"]


@pytest.mark.parametrize(
    ("text", "roles", "message"),
    [
        (STAR, {"hosts": ["hubb"]}, "--hosts: no node matches 'hubb'; did you mean 'hub'"),
        (STAR, {"hosts": ["n*"], "switches": ["*1"]}, "both --hosts and --switches name n1;"),
        (NATIVE, {"switches": ["h1"]}, "are for other tools' files"),
    ],
)
def test_an_override_that_cannot_apply_is_refused(text, roles, message):
    with pytest.raises(InputError, match=message):
        parse_fabric(text, **roles)


def test_a_role_may_use_words_that_a_name_may_not():
    text = """graph { "server-fw" [role=firewall]; n1 [role=workstation]; n2 [type=endpoint];
        storage1; "server-fw" -- n1; "server-fw" -- n2; "server-fw" -- storage1 }"""
    assert [host.name for host in parse_fabric(text).topology.hosts] == ["n1", "n2"]
