"""Where a store is, and copying one to another place."""

import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from pecmp.errors import InputError, PecmpError
from pecmp_controller.store import Contents
from pecmp_controller.store.etcd.cluster import DEFAULT_LEASE, SCHEME, Client, Cluster
from pecmp_controller.store.etcd.election import Candidacy
from pecmp_controller.store.etcd.keys import Keys
from pecmp_controller.store.etcd.store import EtcdContents, EtcdStore
from pecmp_controller.store.sqlite import SqliteStore

Place = Path | Cluster


def parse_place(
    text: str, tls: Path | None = None, insecure: bool = False, lease: int = DEFAULT_LEASE
) -> Place:
    if text.startswith(SCHEME):
        return Cluster.parse(text, tls, insecure, lease)
    if "://" in text or text.startswith(("etcd:", "etcds:")):
        cause = f"{text.partition(':')[0]}: does not begin a store's address"
        raise InputError.of(cause, f"give a file, or {SCHEME}HOST:PORT; TLS is --store-tls")
    return Path(text)


def copy_store(source: Place, target: Place) -> int:
    """Into a store that is new or empty. Returns the number of versions."""
    with _reading(source) as contents:
        _, *in_play, _ = contents.position()
        if not (versions := len(contents.history(sys.maxsize))):
            raise InputError.of(f"the store {source} has no versions", "check its name")
        if lost := [number for number in in_play if number and contents.plan(number) is None]:
            raise contents.damaged(f"version {lost[0]} has no plan")
        with writing(target, f"a copy on {socket.gethostname()}") as store:
            if not store.is_empty:
                cause = f"the store {target} has versions already"
                raise InputError.of(cause, "copy to a new file, or to another name in etcd")
            store.fill(contents)
    return versions


@contextmanager
def writing(place: Place, name: str) -> Iterator[SqliteStore | EtcdStore]:
    """Keeps controllers off the store while the block lasts, and refuses one that has any."""
    with ExitStack() as stack:
        if isinstance(place, Path):
            yield stack.enter_context(closing(SqliteStore(place)))
            return
        candidacy = Candidacy(stack.enter_context(closing(Client(place))), name)
        stack.callback(candidacy.join)
        stack.callback(candidacy.close)
        candidacy.enter()
        leader = candidacy.look().leader
        if not candidacy.revision:
            cause = f"another controller is using the store {place}: {leader}"
            raise PecmpError(cause, remedy="stop it and its standbys first")
        yield EtcdStore(candidacy)


@contextmanager
def _reading(place: Place) -> Iterator[Contents]:
    if isinstance(place, Cluster):
        with closing(Client(place)) as client:
            yield EtcdContents(Keys.as_of_now(client))
    elif place.is_file():
        with closing(SqliteStore(place)) as store:
            yield store
    else:
        raise InputError.of("is not a file", "give the path that --store names", str(place))
