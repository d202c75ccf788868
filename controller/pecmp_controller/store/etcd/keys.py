"""A store's keys, with values of any size.

etcd refuses a request above 1.5 MiB. So a large value is first written in parts, under a name that
nothing else uses, and then its key is pointed at them, in the transaction that it belongs to.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import count
from typing import Self

from pecmp_controller.store.etcd.cluster import RANGE, Client, Cluster
from pecmp_controller.store.etcd.election import PATIENCE, Candidacy
from pecmp_proto.etcd import etcd_pb2 as pb

PART_BYTES = 2**19
_PARTS = "parts/"
_POINTER = b"in parts: "
_PAGE, _PAGE_OF_PARTS = 1000, 4  # keys in one answer

Span = tuple[str, str]  # the first key, and the one after the last


def folder(name: str) -> Span:
    return f"{name}/", f"{name}0"


class Keys:
    """Reads them. Parts that are missing raise ValueError."""

    def __init__(
        self,
        cluster: Cluster,
        ask: Callable[[pb.RangeRequest], pb.RangeResponse],
        revision: int = 0,
    ) -> None:
        self.cluster, self._ask, self._revision = cluster, ask, revision

    @classmethod
    def as_of_now(cls, client: Client) -> Self:
        """Shows none of what a leader writes later."""
        ask = partial(client.call, RANGE, patience=PATIENCE)
        revision = ask(pb.RangeRequest(key=client.cluster.prefix.encode())).header.revision
        return cls(client.cluster, ask, revision)

    def get(self, key: str) -> bytes | None:
        return next((value for _, value in self.items((key, f"{key}\0"))), None)

    def items(self, span: Span) -> Iterator[tuple[str, bytes]]:
        for key, value, revision in self._range(span, self._revision, _PAGE):
            yield key, self._join(value, revision) if value.startswith(_POINTER) else value

    def names(self, span: Span) -> list[str]:
        return [key for key, _, _ in self._range(span, self._revision, 10 * _PAGE, keys_only=True)]

    def _join(self, pointer: bytes, revision: int) -> bytes:
        place, size = pointer.removeprefix(_POINTER).decode().split()
        parts = self._range(folder(place), revision, _PAGE_OF_PARTS)
        value = b"".join(part for _, part, _ in parts)
        if len(value) != int(size):
            raise ValueError(f"{place} holds {len(value)} of {size} bytes")
        return value

    def _range(
        self, span: Span, revision: int, limit: int, keys_only: bool = False
    ) -> Iterator[tuple[str, bytes, int]]:
        """Each key and value, and the one revision at which all were read."""
        start, end = map(self._full, span)
        request = pb.RangeRequest(
            key=start, range_end=end, limit=limit, revision=revision, keys_only=keys_only
        )
        while True:
            answer = self._ask(request)
            request.revision = request.revision or answer.header.revision
            for one in answer.kvs:
                yield (
                    one.key.decode().removeprefix(self.cluster.prefix),
                    one.value,
                    request.revision,
                )
            if not answer.more:
                return
            request.key = answer.kvs[-1].key + b"\0"

    def _full(self, key: str) -> bytes:
        return (self.cluster.prefix + key).encode()


class LeadersKeys(Keys):
    """Writes them too, in one thread at a time."""

    def __init__(self, candidacy: Candidacy) -> None:
        super().__init__(candidacy.cluster, partial(candidacy.call, RANGE))
        self.candidacy = candidacy
        self._serials = count()

    def write(self, values: Mapping[str, bytes], drop: Iterable[Span] = ()) -> None:
        """All or nothing. Each key and span takes two of the 128 operations that etcd allows."""
        stamp = f"{self.candidacy.revision:020}-{next(self._serials):010}"
        operations: list[pb.RequestOp] = []
        for start, end in drop:
            if start < end:
                operations += self._delete(start, end), self._delete(_PARTS + start, _PARTS + end)
        for key, value in values.items():
            place = f"{_PARTS}{key}/{stamp}"
            if len(value) > PART_BYTES // len(values) or value.startswith(_POINTER):
                value = self._write_parts(place, value)
            operations += self._delete(f"{_PARTS}{key}/", place), self._put(key, value)
        self.candidacy.write(operations)

    def _write_parts(self, place: str, value: bytes) -> bytes:
        for start in range(0, len(value), PART_BYTES):
            part = self._put(f"{place}/{start:012}", value[start : start + PART_BYTES])
            self.candidacy.write([part])
        return _POINTER + f"{place} {len(value)}".encode()

    def _put(self, key: str, value: bytes) -> pb.RequestOp:
        return pb.RequestOp(request_put=pb.PutRequest(key=self._full(key), value=value))

    def _delete(self, start: str, end: str) -> pb.RequestOp:
        request = pb.DeleteRangeRequest(key=self._full(start), range_end=self._full(end))
        return pb.RequestOp(request_delete_range=request)
