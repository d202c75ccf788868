"""The process behind a `flap` fault: python -m pecmp_lab.flapping FOLDER NUMBER READY_FILE."""

import asyncio
import itertools
import sys
import time
from pathlib import Path

from pecmp_lab.faults import Flap
from pecmp_lab.injection import Injector
from pecmp_lab.registry import LabRecord, write_json


async def flap(folder: Path, number: int, ready_file: Path) -> None:
    record = LabRecord.load(folder)
    assert record is not None
    plan = record.first_plan()
    injector = Injector(record, plan)
    fault = injector.in_force()[number]
    assert isinstance(fault, Flap)
    ends = fault.ends(plan.topology)
    await injector.set_carrier(ends, False)
    write_json(ready_file, {})
    due = time.monotonic()
    for up in itertools.cycle((True, False)):
        due = max(due + fault.period / 2, time.monotonic())
        await asyncio.sleep(due - time.monotonic())
        await injector.set_carrier(ends, up)


if __name__ == "__main__":
    asyncio.run(flap(Path(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])))
