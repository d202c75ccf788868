"""BPF objects, maps and programs, through the system's libbpf (1.0 or later).

A `Map` or a `Program` owns one descriptor, whether it was loaded here or found in the kernel, and
closes it when collected. Attached programs and their maps outlive the process.
"""

from pecmp_runtime.bpf import cgroup, tc, tcx
from pecmp_runtime.bpf.attachment import Attachment
from pecmp_runtime.bpf.library import BpfError, libbpf_version
from pecmp_runtime.bpf.maps import Map, RingBuffer
from pecmp_runtime.bpf.objects import Object, Program, RunResult, SkbContext, load

__all__ = [
    "Attachment",
    "BpfError",
    "Map",
    "Object",
    "Program",
    "RingBuffer",
    "RunResult",
    "SkbContext",
    "cgroup",
    "libbpf_version",
    "load",
    "tc",
    "tcx",
]
