"""`pecmp check` on stock Linux routers with exported tables, which nftables makes misbehave."""

import asyncio
from dataclasses import replace

import pytest

from pecmp.compiler import compile_fabric
from pecmp.export import Match, export_linux
from pecmp.export.linux import RULE_PRIORITY
from pecmp.formats import load_fabric, parse_fabric
from pecmp_lab import Blackhole
from tests.integration.test_export_linux import (
    attempt,
    load,
    run,
    skip_unless_kernel_takes,
    start_agents,
)
from tests.support import FABRICS, pecmp, pecmp_json

pytestmark = pytest.mark.needs("ip", "ip@trixie", "nft", "sysctl")

THREE_TIERS = load_fabric(FABRICS / "three-tier.yaml").topology
RESET = "ip dscp set 0", "ip6 dscp set 0"
SILENT = "icmp type time-exceeded drop", "icmpv6 type time-exceeded drop"


async def routers(lab, match=Match.DSCP):
    skip_unless_kernel_takes(match)
    if not lab.daemons:
        await load(lab, export_linux(await lab.plan(), match=match), match)
        await start_agents(lab)
    return lab


@pytest.fixture
async def lab(shared_lab):
    lab = await routers(await shared_lab(THREE_TIERS, datapath="none"))
    yield lab
    for switch in lab.topology.switches:
        attempt(lab[switch.name].netns, "nft delete table inet trouble")
        limit_errors(lab[switch.name], 0)


def misbehave(node, hook, *rules):
    chain = f"chain {hook} {{ type filter hook {hook} priority -300; {'; '.join(rules)}; }}"
    run(node, "nft -f -", f"table inet trouble {{\n{chain}\n}}")


def limit_errors(node, milliseconds):
    settings = (f"net.{key}ratelimit={milliseconds}" for key in ("ipv4.icmp_", "ipv6.icmp."))
    run(node, f"sysctl -w {' '.join(settings)}")


async def check(lab, *hosts, **options):
    async with lab.operator() as operator:
        return await operator.check(*hosts, **{"seconds": 120, **options})


def named(result):
    return sorted((one.symptom, *one.nodes, *one.families) for one in result.violations)


async def test_sound_routers_are_confirmed_in_both_families(lab):
    result = await asyncio.to_thread(pecmp_json, "check", "--lab", lab.name, "--duration=2m")
    assert (result["ok"], result["violations"], result["families"]) == (True, [], [4, 6])
    assert result["confirmed"] == [f"{tier}{n}" for tier in ("leaf", "tor") for n in (1, 2, 3, 4)]


async def test_rewriting_is_traced_to_a_spine_and_to_one_port_in_one_family(lab):
    misbehave(lab["spine1"], "forward", *RESET)
    misbehave(lab["leaf2"], "prerouting", 'iifname "to-tor1" ip6 dscp set 46')
    result = await check(lab)
    assert named(result) == [("remarks", "spine1", 4, 6), ("remarks", "tor1", "leaf2", 6)]
    assert ["tor1:to-leaf2 -> leaf2:to-tor1"] in [one.links for one in result.violations]
    for switch in "spine1", "leaf2":
        run(lab[switch], "nft delete table inet trouble")
    assert "Nothing is suspect" in pecmp("probe", "--lab", lab.name, "--rounds=8").stdout


async def test_probe_and_status_name_tors_that_reset_dscp_and_accuse_nothing_else(lab):
    for rack in 1, 2, 3, 4:
        misbehave(lab[f"tor{rack}"], "prerouting", f'iifname "to-h{rack}" ip dscp set 0')
    for faults in (), (Blackhole("leaf1"),):
        for fault in faults:
            await lab.inject(fault)
        shown = pecmp("probe", "--lab", lab.name, "--rounds=16", code=1).stdout
        assert "rewritten as they leave h3 or enter tor3" in shown
        assert "Loss" not in shown
        assert "Nothing is suspect" not in shown
    assert "problem on tor3: selectors" in pecmp("status", "--lab", lab.name, code=1).stdout
    await lab.heal()
    for rack in 1, 2, 3, 4:
        run(lab[f"tor{rack}"], "nft delete table inet trouble")
    assert "Nothing is suspect" in pecmp("probe", "--lab", lab.name, "--rounds=8").stdout
    assert named(await check(lab)) == []
    assert "problem on" not in pecmp("status", "--lab", lab.name).stdout


async def test_linuxs_rate_limit_and_a_silent_leaf_accuse_nobody(lab):
    for switch in lab.topology.switches:
        limit_errors(lab[switch.name], 1000)
    misbehave(lab["leaf1"], "output", *SILENT)
    result = await check(lab, "h1", "h3", families=[4])
    assert (named(result), result.unconfirmed) == ([], [])
    assert {"tor1", "leaf1"} <= set(result.confirmed)


async def test_routers_that_never_answer_make_it_inconclusive(lab):
    for leaf in "leaf1", "leaf2":
        misbehave(lab[leaf], "output", *SILENT)
    shown = pecmp("check", "h1", "h2", "-6", "--lab", lab.name, code=1).stdout
    assert "Inconclusive: too few answers show what tor1, tor2 did" in shown
    assert "Violation" not in shown


async def test_a_router_without_its_rules_is_named_and_probe_does_not_blame_the_hosts(lab):
    while not attempt(lab["tor1"].netns, f"ip rule del priority {RULE_PRIORITY}").returncode:
        pass
    await lab.inject(Blackhole("leaf1"))
    async with lab.operator() as operator:
        findings = await operator.probe(rounds=50)
    assert named(findings) == [("ignores", "tor1", 4)]
    assert [(s.nodes, s.symptom) for s in findings.suspects] == [(["leaf1"], "black hole")]
    await lab.heal()
    assert named(await check(lab)) == [("ignores", "tor1", 4)]
    await load(lab, export_linux(await lab.plan()), Match.DSCP)
    assert named(await check(lab)) == []


async def test_lanes_in_flow_labels_with_a_stale_router_and_one_that_clears_them(start_lab):
    text = "clos: {leaves_per_pod: 4}\npolicy: {offsets: lanes}\nselector: {field: flow_label}"
    topology = parse_fabric(text).topology
    lab = await routers(await start_lab(topology, datapath="none"), Match.FWMARK)
    result = await check(lab)
    assert (named(result), result.confirmed, result.families) == ([], ["tor1", "tor2"], [6])
    assert "IPv4 cannot carry" in pecmp("check", "-4", "--lab", lab.name, code=2).stderr
    misbehave(lab["leaf3"], "postrouting", "ip6 flowlabel set 0")
    assert named(await check(lab)) == [("remarks", "leaf3", 6)]
    run(lab["leaf3"], "nft delete table inet trouble")
    rotated = replace(topology, policy=parse_fabric("clos: {}").topology.policy)
    files = export_linux(await lab.plan(), match=Match.FWMARK)
    stale = export_linux(compile_fabric(rotated), ["tor2"], match=Match.FWMARK)
    await load(lab, files | stale, Match.FWMARK)
    assert named(await check(lab)) == [("strays", "tor2", 6)]
