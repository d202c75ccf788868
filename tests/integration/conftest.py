"""Every test here needs root. The labs come from the plugin that pecmp gives to everyone."""

import pytest

from tests.integration.mosquitto import Mosquitto


@pytest.fixture(autouse=True, scope="session")
def _needs_root(lab_support):
    pass


@pytest.fixture
async def mosquitto(tmp_path):
    server = Mosquitto(tmp_path)
    await server.start()
    yield server
    server.kill()
