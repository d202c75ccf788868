"""The process behind a fault that flaps or expires: FOLDER NUMBER READY-FILE."""

import asyncio
import itertools
import sys
import time
from contextlib import suppress
from pathlib import Path

from pecmp_lab.faults.injection import Injector
from pecmp_lab.faults.kinds import Flap
from pecmp_lab.registry import LabRecord, write_json
from pecmp_lab.setup.ports import End
from pecmp_lab.waiting import LabTimeoutError, until


async def keep(folder: Path, number: int, ready_file: Path) -> None:
    record = LabRecord.load(folder)
    assert record is not None
    plan = record.first_plan()
    injector = Injector(record, plan)
    fault = injector.in_force()[number]
    write_json(ready_file, {})
    with suppress(LabTimeoutError):  # whoever was injecting it has died
        await until(lambda: injector.began(number), "the fault to begin")
    if began := injector.began(number):
        with suppress(TimeoutError):
            async with asyncio.timeout_at(fault.duration and began + fault.duration):
                if isinstance(fault, Flap):
                    await _flap(injector, fault.ends(plan.topology), fault.period, began)
                await asyncio.Event().wait()
    await injector.expire(number)


async def _flap(injector: Injector, ends: list[End], period: float, due: float) -> None:
    for up in itertools.cycle((True, False)):
        due = max(due + period / 2, time.monotonic())
        await asyncio.sleep(due - time.monotonic())
        await injector.set_carrier(ends, up)


if __name__ == "__main__":
    asyncio.run(keep(Path(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])))
