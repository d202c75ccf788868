"""Every test here needs root. The labs come from the plugin that pecmp gives to everyone."""

import shutil

import pytest


@pytest.fixture(autouse=True, scope="session")
def _needs_root(lab_support):
    pass


@pytest.fixture
def needs_programs():
    """Skips a test of third-party programs where they are not installed."""

    def check(*names):
        if absent := [name for name in names if not shutil.which(name)]:
            pytest.skip(f"{', '.join(absent)} not installed")

    return check
