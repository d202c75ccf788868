import compileall
import os
import sys

import pytest

from scripts.debian import Unavailable
from scripts.kernels import fetch_kernel
from tests.support import ROOT


@pytest.fixture(scope="session", params=os.environ.get("KERNELS", "6.1 6.12 newest").split())
def kernel(request):
    try:
        return fetch_kernel(request.param)
    except Unavailable as error:
        pytest.exit(f"error: {error}", 2)


@pytest.fixture(scope="session")
def compiled():
    """An emulated CPU takes minutes to compile what a daemon imports."""
    for package in ROOT.glob("*/pecmp*/"):
        compileall.compile_dir(package, quiet=2)
    return sys.executable
