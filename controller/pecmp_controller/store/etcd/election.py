"""Makes one controller the leader: the one whose lease holds the key `leader`.

The lease only decides when a successor may start. What keeps a predecessor out is the revision at
which the key was made: etcd checks it in every write, and nodes check it in every directive, as the
election id. So no clock needs to be right, and a leader may be slow to learn that it is none.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn

from google.protobuf.message import Message

from pecmp_controller.store import Deposed, Roster, StoreError
from pecmp_controller.store.etcd.cluster import (
    GRANT,
    KEEP_ALIVE,
    REVOKE,
    TXN,
    Answer,
    Client,
    Method,
)
from pecmp_proto.etcd import etcd_pb2 as pb

PATIENCE = 10.0  # seconds for one read or write
_RENEWALS = 8  # in the time of one lease
_REPLACED = "another controller has taken the lead"
_SLOW = "if this recurs, raise --leader-lease"


class Candidacy:
    """One lease. The first failure ends it for good, and from then on every call raises Deposed.

    That is because a write which fails may yet take effect. Only a new leader, behind a new fence,
    can know what the store holds.
    """

    def __init__(
        self, client: Client, name: str, on_end: Callable[[Deposed], object] = lambda error: None
    ) -> None:
        """`on_end` is called once at most, in any thread, and not after `close`."""
        self.cluster = client.cluster
        self.revision = 0  # at which it became the leader
        self._client, self._name, self._on_end = client, name.encode(), on_end
        self._leader_key = f"{self.cluster.prefix}leader".encode()
        self._folder = f"{self.cluster.prefix}controllers/".encode()
        self._lease = 0
        self._writes = 1  # of the leader's key, which every write puts again
        self._error = StoreError("the controller has given up the lead")
        self._ending, self._ended = threading.Lock(), threading.Event()
        self._keeper = threading.Thread(target=self._keep_lease, name="etcd lease")

    def enter(self) -> None:
        grant = pb.LeaseGrantRequest(TTL=self.cluster.lease)
        self._lease = self.call(GRANT, grant, patience=self.cluster.lease).ID
        self._keeper.start()
        self.call(TXN, pb.TxnRequest(success=[self._put(b"%s%x" % (self._folder, self._lease))]))

    def close(self) -> None:
        """Does not block. The lease is handed back, so that a successor need not wait it out."""
        with self._ending:
            self._ended.set()

    def join(self) -> None:
        """After `close`, waits until the lease has been handed back."""
        if self._keeper.is_alive():
            self._keeper.join()

    def look(self) -> Roster:
        """Takes the lead if it is free, and sets `revision`."""
        everyone = pb.RangeRequest(key=self._folder, range_end=self._folder[:-1] + b"0")
        reads = self._read_leader(), pb.RequestOp(request_range=everyone)
        answers = self.call(TXN, pb.TxnRequest(success=reads)).responses
        leaders, present = (answer.response_range.kvs for answer in answers)
        if not leaders and not self.revision:
            vacant, claim = [self._made_at(0)], self._put(self._leader_key)
            self.call(TXN, pb.TxnRequest(compare=vacant, success=[claim]))
            return self.look()
        if leaders and leaders[0].lease == self._lease:
            self.revision = leaders[0].create_revision
        elif self.revision:
            self.end(StoreError(_REPLACED if leaders else "its key in etcd is gone", remedy=_SLOW))
        others = (one.value for one in present if one.lease != leaders[0].lease)
        names = [name.decode(errors="replace") for name in (leaders[0].value, *sorted(others))]
        return Roster(names[0], tuple(names[1:]))

    def write(self, operations: Sequence[pb.RequestOp]) -> None:
        """One transaction, if this controller still leads. Call it in one thread at a time.

        Writes are counted, so that an attempt which was given up cannot land after a later write.
        """
        in_turn = pb.Compare(target=pb.Compare.VERSION, key=self._leader_key, version=self._writes)
        request = pb.TxnRequest(
            compare=[self._made_at(self.revision), in_turn],
            success=[*operations, self._put(self._leader_key)],
            failure=[self._read_leader()],
        )
        answer = self.call(TXN, request)
        self._writes += 1
        if not answer.succeeded:  # unless an earlier attempt did
            found = [(x.create_revision, x.version) for x in answer.responses[0].response_range.kvs]
            if found != [(self.revision, self._writes)]:
                self.end(StoreError(_REPLACED, remedy=_SLOW))

    def call(self, method: Method[Answer], request: Message, patience: float = PATIENCE) -> Answer:
        self.check()
        try:
            return self._client.call(method, request, patience, self._ended)
        except StoreError as error:
            self.end(error)

    def check(self) -> None:
        if self._ended.is_set():
            raise self._deposed()

    def end(self, error: StoreError) -> NoReturn:
        with self._ending:
            if not self._ended.is_set():
                self._error = error
                self._ended.set()
                self._on_end(self._deposed())
        raise self._deposed() from None

    def _deposed(self) -> Deposed:
        return Deposed(self._error.cause, remedy=self._error.remedy)

    def _keep_lease(self) -> None:
        """Outwaits the lease itself, since etcd extends all leases after an election of its own."""
        request, seconds = pb.LeaseRequest(ID=self._lease), self.cluster.lease
        with suppress(Deposed):
            while not self._ended.wait(seconds / _RENEWALS):
                if self.call(KEEP_ALIVE, request, patience=2 * seconds).TTL <= 0:
                    self.end(StoreError("its lease in etcd has run out", remedy=_SLOW))
        with suppress(StoreError):  # then it runs out by itself
            self._client.call(REVOKE, request, 0, give_up=self._ended)

    def _put(self, key: bytes) -> pb.RequestOp:
        return pb.RequestOp(request_put=pb.PutRequest(key=key, value=self._name, lease=self._lease))

    def _read_leader(self) -> pb.RequestOp:
        return pb.RequestOp(request_range=pb.RangeRequest(key=self._leader_key))

    def _made_at(self, revision: int) -> pb.Compare:
        return pb.Compare(target=pb.Compare.CREATE, key=self._leader_key, create_revision=revision)
