"""Loaded BPF programs: finding their maps again, and running them on one packet."""

import ctypes
from ctypes import addressof, byref, c_char, c_int, c_uint8, c_uint32, c_uint64, c_void_p, sizeof
from dataclasses import dataclass
from typing import Self

from pecmp_runtime.bpf.library import Descriptor, Options, check, libbpf
from pecmp_runtime.bpf.maps import Map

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
