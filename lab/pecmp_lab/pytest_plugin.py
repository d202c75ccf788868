"""Fixtures for running tests on a lab.

pytest loads this in every run of every project, under any version. So it imports next to nothing,
needs no other plugin, and has no hook until a test asks for a lab.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from asyncio import Task
    from collections.abc import Awaitable, Callable, Generator, Iterator

    from pecmp_lab.blocking import BlockingLab
    from pecmp_lab.lab import Lab
    from pecmp_lab.setup.startup import Fabric

    StartLab = Callable[..., Awaitable[Lab]]

_LOG_LINES = 40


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


@pytest.fixture
def blocking_lab(_labs_of_test: _LabsOfTest) -> Iterator[Callable[..., BlockingLab]]:
    """`blocking_lab(fabric, **options)` gives a lab without `await` that ends with the test."""
    from contextlib import ExitStack

    from pecmp_lab.blocking import BlockingLab

    with ExitStack() as labs:

        def start(fabric: Fabric, **options: Any) -> BlockingLab:
            lab = BlockingLab.up(fabric, **options)
            labs.callback(lab.down)
            _labs_of_test.labs.append(lab)
            return lab

        yield start


@pytest.fixture
def start_lab(_labs_of_test: _LabsOfTest) -> Iterator[StartLab]:
    """`await start_lab(fabric, **options)` gives a lab that ends with the test."""
    from contextlib import ExitStack

    from pecmp_lab.lab import Lab

    with ExitStack() as labs:

        async def start(fabric: Fabric, **options: Any) -> Lab:
            lab = await Lab.up(fabric, **options)
            labs.callback(lab.close)
            return await _labs_of_test.use_in_this_loop(lab)

        yield start


@pytest.fixture(scope="module")
def _module_labs(lab_support: None) -> Iterator[list[tuple[object, Lab]]]:
    labs: list[tuple[object, Lab]] = []
    yield labs
    for _, lab in labs:
        lab.close()


@pytest.fixture
def shared_lab(
    _labs_of_test: _LabsOfTest, _module_labs: list[tuple[object, Lab]]
) -> Iterator[StartLab]:
    """Like `start_lab`, but a module's tests share the labs that they ask for alike.

    After each test the lab is reset. Changes to its plan, daemons or interfaces are not undone.
    """
    import asyncio
    from contextlib import closing

    from pecmp_lab.lab import Lab

    async def start(fabric: Fabric, **options: Any) -> Lab:
        lab = next((lab for key, lab in _module_labs if key == (fabric, options)), None)
        if lab is None:
            lab = await Lab.up(fabric, **options)
            _module_labs.append(((fabric, options), lab))
        else:
            await lab.wait_for_traffic()
        return await _labs_of_test.use_in_this_loop(lab)

    yield start
    with closing(asyncio.new_event_loop()) as loop:  # asyncio.run would unset the tests' own
        for _, lab in _module_labs:
            if lab in _labs_of_test.labs:
                loop.run_until_complete(lab.reset())


@pytest.fixture
def _labs_of_test(request: pytest.FixtureRequest, lab_support: None) -> Iterator[_LabsOfTest]:
    labs = _LabsOfTest()
    request.config.pluginmanager.register(labs)
    yield labs
    request.config.pluginmanager.unregister(labs)
    labs.forget()


class _LabsOfTest:
    """A plugin for the length of one test."""

    def __init__(self) -> None:
        self.labs: list[Lab | BlockingLab] = []
        self._guards: list[Task[None]] = []

    async def use_in_this_loop(self, lab: Lab) -> Lab:
        """The event loop may end before the fixtures do, and then must close the lab's streams."""
        import asyncio

        async def guard() -> None:
            try:
                await asyncio.Event().wait()
            finally:
                if lab in self.labs:
                    await lab.close_streams()

        self.labs.append(lab)
        self._guards.append(asyncio.create_task(guard()))
        await asyncio.sleep(0)  # a task that has not begun cannot clean up
        return lab

    def forget(self) -> None:
        self.labs.clear()
        for guard in self._guards:
            if not guard.get_loop().is_closed():
                guard.cancel()

    @pytest.hookimpl(hookwrapper=True)  # `wrapper` needs pluggy 1.1
    def pytest_runtest_makereport(self) -> Generator[None, Any, None]:
        """Adds the daemons' logs to a failure's report, since they go when the lab does."""
        outcome = yield
        if outcome.excinfo or not (report := outcome.get_result()).failed:
            return
        for lab in self.labs:
            for name, daemon in lab.daemons.items():
                if lines := daemon.log.splitlines()[-_LOG_LINES:]:
                    report.sections.append((f"{name} of {lab.name}", "\n".join(lines)))
