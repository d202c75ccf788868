"""Loading a compiled `*.bpf.o` into the kernel."""

import ctypes
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from pecmp_runtime.bpf.library import BpfError, check, failure, libbpf
from pecmp_runtime.bpf.maps import Map
from pecmp_runtime.bpf.programs import Program
from pecmp_runtime.bpf.refusal import explain_refusal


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
            raise explain_refusal(failure(f"load {path.name}", -result), path)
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
