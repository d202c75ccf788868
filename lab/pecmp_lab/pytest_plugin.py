"""Fixtures for running tests on a lab. pytest loads this in every run, so it imports little."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from pecmp_lab.lab import Lab
    from pecmp_lab.setup.startup import Fabric

StartLab = Callable[..., Awaitable["Lab"]]

_LOG_LINES = 40
_LABS_IN_USE = pytest.StashKey[list["Lab"]]()

try:
    from pytest_asyncio import fixture as async_fixture
except ImportError:  # anyio's plugin takes asynchronous fixtures from pytest itself
    from pytest import fixture as async_fixture  # type: ignore[no-redef] # noqa: PT013


@pytest.fixture(scope="session")
def lab_support() -> None:
    """Skips the test where no lab can run. In CI it fails, as a skip there would go unseen."""
    from pecmp.errors import PecmpError
    from pecmp_lab.doctor import require_lab_support

    try:
        require_lab_support()
    except PecmpError as error:
        reason = str(error)
    else:
        return
    if os.environ.get("CI", "").lower() not in ("", "0", "false"):
        pytest.fail(f"{reason} (CI is set, so this is not skipped)", pytrace=False)
    pytest.skip(reason)


@async_fixture
async def start_lab(request: pytest.FixtureRequest, lab_support: None) -> AsyncIterator[StartLab]:
    """`await start_lab(fabric, **options)` gives a lab that ends with the test."""
    from contextlib import AsyncExitStack

    from pecmp_lab.lab import running_lab

    async with AsyncExitStack() as labs:

        async def start(fabric: "Fabric", **options: Any) -> "Lab":
            lab = await labs.enter_async_context(running_lab(fabric, **options))
            request.node.stash.setdefault(_LABS_IN_USE, []).append(lab)
            return lab

        yield start


@pytest.fixture(scope="module")
def _module_labs(lab_support: None) -> Iterator[list[tuple[object, "Lab"]]]:
    labs: list[tuple[object, Lab]] = []
    yield labs
    for _, lab in labs:
        lab.close()


@async_fixture
async def shared_lab(
    request: pytest.FixtureRequest, _module_labs: list[tuple[object, "Lab"]]
) -> AsyncIterator[StartLab]:
    """Like `start_lab`, but a module's tests share the labs that they ask for alike.

    After each test the lab is reset. Changes to its plan, daemons or interfaces are not undone.
    """
    from pecmp_lab.lab import Lab

    async def start(fabric: "Fabric", **options: Any) -> Lab:
        lab = next((lab for key, lab in _module_labs if key == (fabric, options)), None)
        if lab is None:
            lab = await Lab.up(fabric, **options)
            _module_labs.append(((fabric, options), lab))
        else:
            await lab.wait_for_traffic()
        request.node.stash.setdefault(_LABS_IN_USE, []).append(lab)
        return lab

    yield start
    in_use = request.node.stash.get(_LABS_IN_USE, [])
    for _, lab in _module_labs:
        if lab in in_use:
            await lab.reset()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Adds the daemons' logs to a failure's report, since they go when the lab does."""
    report = yield
    for lab in item.stash.get(_LABS_IN_USE, []) if report.failed else []:
        for name, daemon in lab.daemons.items():
            if lines := daemon.log.splitlines()[-_LOG_LINES:]:
                report.sections.append((f"{name} of {lab.name}", "\n".join(lines)))
    return report
