"""Every test here needs root. The labs come from the plugin that pecmp gives to everyone."""

import pytest


@pytest.fixture(autouse=True, scope="session")
def _needs_root(lab_support):
    pass
