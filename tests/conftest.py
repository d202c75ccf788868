import os

import pytest
from hypothesis import HealthCheck, settings

from scripts.tools import read_tools, search_path

TOOLS = read_tools()
os.environ["PATH"] = search_path()

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*tools): skips without these of scripts/tools.txt")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    for name in (name for mark in item.iter_markers("needs") for name in mark.args):
        if name not in TOOLS:
            pytest.fail(f"add {name} to scripts/tools.txt", pytrace=False)
        if not TOOLS[name].present:
            pytest.skip(f"needs {name}, of the package {TOOLS[name].package}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """In CI, the only excuse for skipping is that the public data is absent."""
    report = yield
    if os.environ.get("CI") and report.skipped and "../shared" not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"may not skip in CI: {report.longrepr}"
    return report
