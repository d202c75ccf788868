"""Turns the verifier's refusal, which can run to megabytes, into one line and a file."""

import os
import platform
import re
import tempfile
from pathlib import Path

from pecmp_runtime.bpf.library import BpfError

OLDEST_TESTED = "6.1"

_VERIFIER_LOG = re.compile(r"prog '(\w+)': -- BEGIN PROG LOAD LOG --\n(.*?)-- END", re.DOTALL)
_STATISTICS = ("processed ", "verification time", "stack depth")
_MAX_REASON = 120


def explain_refusal(error: BpfError, source: Path) -> BpfError:
    """`error` is from loading `source`. One that has its remedy already is left as it is."""
    found = _VERIFIER_LOG.search(error.log)
    if error.remedy and not found:
        return error
    cause = error.cause
    if found:
        lines = [line for line in found[2].splitlines() if not line.startswith(_STATISTICS)]
        reason = next(filter(None, reversed(lines)), os.strerror(error.errno))[:_MAX_REASON]
        cause = f"Linux {platform.release()} refuses the program {found[1]} ({reason})"
    remedy = f"use Linux {OLDEST_TESTED} or later with the BPF options of a distribution's kernel"
    if file := _save(error.log, source.name.partition(".")[0]):
        remedy += f"; if this is one, report the log in {file}"
    return BpfError(cause, error.errno, error.log, remedy=remedy)


def _save(log: str, name: str) -> Path | None:
    """A service is started again and again, and its /tmp goes with it: it gets one lasting file."""
    try:
        if folder := os.environ.get("LOGS_DIRECTORY", "").partition(":")[0]:
            file = Path(folder, f"verifier-{name}.log")
        else:
            descriptor, path = tempfile.mkstemp(".log", f"pecmp-verifier-{name}-")
            os.close(descriptor)
            file = Path(path)
        file.write_text(log)
    except OSError:
        return None
    return file
