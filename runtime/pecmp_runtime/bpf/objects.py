"""Loading a compiled `*.bpf.o` into the kernel, and the programs that come of it."""

import ctypes
import errno
import os
import platform
import re
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from ctypes import addressof, byref, c_char, c_int, c_uint8, c_uint32, c_uint64, c_void_p, sizeof
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from pecmp_runtime.bpf.library import BpfError, Descriptor, Options, check, failure, libbpf
from pecmp_runtime.bpf.maps import Map

OLDEST_TESTED = "6.1"

_VERIFIER_LOG = re.compile(r"prog '(\w+)': -- BEGIN PROG LOAD LOG --\n(.*?)-- END", re.DOTALL)
_STATISTICS = ("processed ", "verification time", "stack depth")
_MAX_REASON = 120
_MAX_MAPS = 64  # the kernel's limit for one program
_ROOM_TO_GROW = 256


class _Info(ctypes.Structure):
    _fields_ = (
        ("type", c_uint32),
        ("id", c_uint32),
        ("tag", c_uint8 * 8),
        ("unused", c_uint32 * 9),
        ("nr_map_ids", c_uint32),
        ("map_ids", c_uint64),
        ("name", c_char * 16),
    )


class SkbContext(ctypes.Structure):
    """`struct __sk_buff`, with names for the fields that a test run may set."""

    _fields_ = (
        ("_len_and_pkt_type", c_uint32 * 2),
        ("mark", c_uint32),
        ("_queue_to_vlan", c_uint32 * 5),
        ("priority", c_uint32),
        ("ingress_ifindex", c_uint32),
        ("ifindex", c_uint32),
        ("_tc_index", c_uint32),
        ("cb", c_uint32 * 5),
        ("_hash_to_flow_keys", c_uint32 * 21),
        ("tstamp", c_uint64),
        ("wire_len", c_uint32),
        ("gso_segs", c_uint32),
        ("_sk", c_uint64),
        ("gso_size", c_uint32),
        ("_rest", c_uint32 * 3),
    )


class _RunOptions(Options):
    _fields_ = (
        ("data_in", ctypes.c_char_p),
        ("data_out", c_void_p),
        ("data_size_in", c_uint32),
        ("data_size_out", c_uint32),
        ("ctx_in", c_void_p),
        ("ctx_out", c_void_p),
        ("ctx_size_in", c_uint32),
        ("ctx_size_out", c_uint32),
        ("retval", c_int),
        ("repeat", c_int),
        ("duration", c_uint32),
    )


@dataclass(frozen=True, slots=True)
class RunResult:
    verdict: int
    frame: bytes
    context: SkbContext
    nanoseconds: int  # the mean of the repeats


class Program(Descriptor):
    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        map_ids = (c_uint32 * _MAX_MAPS)()
        self._describe(info := _Info(nr_map_ids=_MAX_MAPS, map_ids=addressof(map_ids)))
        self.id: int = info.id
        self.name: str = info.name.decode()  # the kernel keeps 15 characters
        self.tag = bytes(info.tag).hex()  # a hash of the instructions
        self._map_ids: list[int] = map_ids[: info.nr_map_ids]

    @classmethod
    def by_id(cls, program_id: int) -> Self:
        fd = libbpf().bpf_prog_get_fd_by_id(program_id)
        return cls(check(fd, f"open BPF program {program_id}"))

    def maps(self) -> dict[str, Map]:
        """The maps that the program uses, by the first 15 characters of their names."""
        return {found.name: found for found in map(Map.by_id, self._map_ids)}

    def bind(self, unused: Map) -> None:
        """Keeps a map alive, and among `maps()` for whoever finds the program later."""
        check(libbpf().bpf_prog_bind_map(self.fd, unused.fd, None), f"bind {unused.name}")

    def test_run(
        self, frame: bytes, context: SkbContext | None = None, repeat: int = 1
    ) -> RunResult:
        """Runs a tc program on an Ethernet frame of under a page; nothing is sent."""
        context = SkbContext.from_buffer_copy(context) if context else SkbContext()
        output = ctypes.create_string_buffer(len(frame) + _ROOM_TO_GROW)
        options = _RunOptions(
            data_in=frame,
            data_size_in=len(frame),
            data_out=addressof(output),
            data_size_out=len(output),
            ctx_in=addressof(context),
            ctx_size_in=sizeof(context),
            ctx_out=addressof(context),
            ctx_size_out=sizeof(context),
            repeat=repeat,
        )
        check(libbpf().bpf_prog_test_run_opts(self.fd, byref(options)), f"run {self.name}")
        frame = output.raw[: options.data_size_out]
        return RunResult(options.retval, frame, context, options.duration)


@dataclass(frozen=True, slots=True)
class Object:
    programs: Mapping[str, Program]
    maps: Mapping[str, Map]

    def close(self) -> None:
        """Drops our descriptors. Whatever is attached stays."""
        for descriptor in (*self.programs.values(), *self.maps.values()):
            descriptor.close()


def load(
    path: Path,
    *,
    programs: Collection[str] | None = None,
    max_entries: Mapping[str, int] | None = None,
    reuse: Mapping[str, Map] | None = None,
    initial: Mapping[str, bytes] | None = None,
) -> Object:
    """Loads the named programs, or all. A refusal names a file with the verifier's log.

    The mappings are by map name: `max_entries` resizes a map, `reuse` puts an existing one in its
    place, and `initial` fills a section of global data, such as `.rodata.settings`.
    """
    if not path.exists():
        raise BpfError(f"{path} is missing", remedy="reinstall pecmp")
    library = libbpf()
    handle = library.bpf_object__open_file(bytes(path), None)
    if not handle:
        raise failure(f"read {path}", ctypes.get_errno())
    try:
        for name, count in (max_entries or {}).items():
            check(library.bpf_map__set_max_entries(_map(handle, name), count), f"resize {name}")
        for name, existing in (reuse or {}).items():
            check(library.bpf_map__reuse_fd(_map(handle, name), existing.fd), f"reuse {name}")
        for name, data in (initial or {}).items():
            result = library.bpf_map__set_initial_value(_map(handle, name), data, len(data))
            check(result, f"fill {name}")
        wanted = _choose_programs(handle, programs)
        if (result := library.bpf_object__load(handle)) < 0:
            raise _explain_refusal(failure(f"load {path.name}", -result), path)
        # With descriptors of our own, libbpf's copy of the object need not stay in memory.
        return Object(
            {name: Program(os.dup(library.bpf_program__fd(p))) for name, p in wanted.items()},
            {
                library.bpf_map__name(m).decode(): Map(os.dup(library.bpf_map__fd(m)))
                for m in _each(library.bpf_object__next_map, handle)
            },
        )
    finally:
        library.bpf_object__close(handle)


def _map(handle: int, name: str) -> int:
    if found := libbpf().bpf_object__find_map_by_name(handle, name.encode()):
        return int(found)
    raise BpfError(f"the BPF object has no map {name}")


def _choose_programs(handle: int, names: Collection[str] | None) -> dict[str, int]:
    library = libbpf()
    every = _each(library.bpf_object__next_program, handle)
    found = {library.bpf_program__name(program).decode(): program for program in every}
    if names is None:
        return found
    if unknown := set(names) - set(found):
        raise BpfError(f"the BPF object has no program {min(unknown)}")
    for name, program in found.items():
        library.bpf_program__set_autoload(program, name in names)
    return {name: found[name] for name in names}


def _each(following: Callable[[int, int | None], int | None], handle: int) -> Iterator[int]:
    item = None
    while item := following(handle, item):
        yield item


def _explain_refusal(error: BpfError, source: Path) -> BpfError:
    """Turns the verifier's refusal, which can run to megabytes, into one line and a file."""
    found = _VERIFIER_LOG.search(error.log)
    if error.remedy and (not found or error.errno == errno.EMFILE):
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
