import subprocess
import sys

from pecmp import planfile
from pecmp.compiler import compile_fabric
from tests.support import FABRICS, pecmp, pecmp_json
from tests.unit.compiler.fabrics import example, rerouted, with_row

LEAF_SPINE = FABRICS / "leaf-spine.yaml"


def test_compile_counts_parallel_links_and_writes_a_plan_that_verifies(tmp_path):
    summary = pecmp_json("compile", FABRICS / "uneven.yaml", "-o", tmp_path / "plan.json")
    assert summary["topology"] == {"hosts": 3, "switches": 6, "links": 15}
    assert summary["switches"]["tor1"]["members"] == 28
    report = pecmp_json("verify", tmp_path / "plan.json", "--from", FABRICS / "uneven.yaml")
    assert (report["ok"], report["digest"]) == (True, summary["digest"])
    assert report["guarantee"] == "first-rto"
    assert {"kind": "switch", "nodes": ["tor1"]} in report["single_points_of_failure"]


def test_compile_shows_a_matrix():
    assert (
        "to-leaf2 to-leaf3 to-leaf4 to-leaf1"
        in pecmp("compile", LEAF_SPINE, "--show", "tor1").stdout
    )


def test_a_counterexample_can_be_traced(tmp_path):
    damaged = rerouted(
        compile_fabric(example("leaf-spine")), "tor1", "h2", with_row(1, [2, 4, 3, 1])
    )
    (path := tmp_path / "plan.json").write_text(planfile.dumps(damaged))
    assert "fault: switch leaf4" in pecmp("verify", path, code=1).stdout
    failures = pecmp_json("verify", path, code=1)["failures"]
    found = next(own["example"] for own in failures if own["check"] == "escape")
    traced = pecmp_json("trace", path, "h1", "h2", "--sport", found["flow"]["src_port"])
    by_selector = [own["path"] for own in (traced, *traced["repaths"])]
    assert [by_selector[selector] for selector in found["selectors"]] == found["paths"]


def test_verify_says_what_a_guarantee_takes(tmp_path):
    (file := tmp_path / "one-leaf.yaml").write_text("clos: {leaves_per_pod: 1}")
    assert "guarantee: none (one takes a choice of paths" in pecmp("verify", file).stdout


def test_a_failed_escape_comes_with_its_remedy(tmp_path):
    (file := tmp_path / "partial.yaml").write_text("""
        hosts: [a, b]
        switches: [t1, t2, t3, l1, l2]
        links: [[a, t1], [a, t2], [b, t3], [t1, l1], [t1, l2], [t2, l1], [t3, l1], [t3, l2]]
        policy: {offsets: spread}
    """)
    assert "policy.best_effort: true" in pecmp("verify", file, code=1).stdout


def test_a_warning_takes_the_place_of_the_claim_that_it_limits(tmp_path):
    (file := tmp_path / "f.yaml").write_text(
        "clos: {}\nhash: {symmetric: false}\npolicy: {offsets: spread}"
    )
    printed = pecmp("verify", file).stdout
    assert "\nwarning between h2 and h1 the two directions can take different paths" in printed
    assert "set policy.offsets to auto or lanes" in printed
    assert "hosts follow their peer's row" not in printed


def test_trace_refuses_unknown_names_and_selectors():
    assert "no node 'h22'; try h2" in pecmp("trace", LEAF_SPINE, "h1", "h22", code=2).stderr
    refusal = pecmp_json("trace", LEAF_SPINE, "h1", "h2", "--selector", 8, code=2)
    assert refusal["problems"][0]["remedy"] == "use 0 to 7"


def test_help_imports_nothing_heavy():
    program = "import sys, pecmp_cli.main as m; m.build_app(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    heavy = {"grpc", "highspy", "networkx", "numpy", "pydantic", "pyroute2", "scapy", "scipy"}
    assert not heavy.intersection(loaded)
