"""Which steerings some socket still has. The kernel knows, even of one that is not yet bound."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from threading import Lock

from pecmp_agent.bpf import structs
from pecmp_runtime import bpf
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

OBJECT = Path(__file__).with_name("holders.bpf.o")


class Holders:
    def __init__(self, options_by_socket: bpf.Map) -> None:
        self._options = options_by_socket
        self._lock = Lock()

    def held(self, ids: Collection[int]) -> set[int]:
        """Those that are in use; all, if the kernel cannot tell. Slow: call it in a thread."""
        with self._lock:
            if self._object is None:
                return set(ids)
            ticks, keys = self._object.maps["held"], {one: structs.index(one) for one in ids}
            ticks.update_batch(dict.fromkeys(keys.values(), b"\0"))
            try:
                self._object.programs["pecmp_holders"].visit(self._options)
                return {one for one, key in keys.items() if ticks.lookup(key) != b"\0"}
            finally:
                ticks.delete_batch(keys.values())

    @cached_property
    def _object(self) -> bpf.Object | None:
        try:
            return bpf.load(OBJECT)
        except bpf.BpfError as error:  # an iterator needs the kernel's BTF
            log.warning("routes will not be freed when their sockets close", cause=error.cause)
            return None
