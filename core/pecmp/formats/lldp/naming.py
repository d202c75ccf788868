"""Which names stand for one node. lldpctl does not say whose output it is; the file's name does."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from pecmp.errors import InputError, Problem
from pecmp.formats.lldp.dumps import Chassis, Dump
from pecmp.names import tidy

_NOT_THE_NAME = re.compile(
    r"(?:^|[-_.])(?:lldp(?:ctl|cli|d)?|neighbou?rs?)(?=$|[-_.])|\.(?:json0?|txt|log|out)(?=$|\.)",
    re.IGNORECASE,
)
_ADDRESS = re.compile(r"[\d.]+|.*:.*")
_NO_NAMES = ("", "localhost", "(none)")


def short_names(names: Iterable[str]) -> dict[str, str]:
    """Gives the spellings of a node one name: without its domain, unless that tells two apart."""
    by_host: dict[str, list[str]] = defaultdict(list)
    for name in dict.fromkeys(names):
        by_host[_host(name).casefold()].append(name)
    short = {}
    for spellings in by_host.values():
        keys = {name: name.casefold().rstrip(".") for name in spellings}
        longest = {key for key in keys.values() if len(_extensions(key, keys.values())) == 1}
        for name, key in keys.items():
            if len(longest) == 1:
                short[name] = max(map(_host, spellings))  # in lower case, if any is
            else:
                whole = _extensions(key, longest)
                short[name] = whole.pop() if len(whole) == 1 else name
    return short


def _host(name: str) -> str:
    return name if _ADDRESS.fullmatch(name) else name.partition(".")[0] or name


def _extensions(name: str, names: Iterable[str]) -> set[str]:
    return {other for other in names if f"{other}.".startswith(f"{name}.")}


class Names:
    """The node of each file, and of each chassis that is heard of."""

    def __init__(self, dumps: Sequence[Dump]) -> None:
        self.notes: list[str] = []
        heard = list(dict.fromkeys(one.chassis for dump in dumps for one in dump.neighbours))
        own = Counter(dump.own.name for dump in dumps if dump.own)
        labels = {dump.file: _label(dump, own) for dump in dumps}
        short = short_names([*(chassis.name for chassis in heard), *labels.values()])
        self.of_file = {file: short[label] for file, label in labels.items()}
        self.of_chassis = _name_chassis(heard, short, set(self.of_file.values()))
        self._anonymous = {
            name for chassis, name in self.of_chassis.items() if name != short[chassis.name]
        }
        self._find_owners(dumps)
        _refuse_repeats(self.of_file)

    def _find_owners(self, dumps: Sequence[Dump]) -> None:
        """Of files whose names nobody has heard. Each one found may give away the next."""
        known = set(self.of_chassis.values())
        strays = [dump for dump in dumps if self.of_file[dump.file] not in known]
        while found := [dump for dump in strays if self._find_owner(dump, dumps)]:
            strays = [dump for dump in strays if dump not in found]

    def _find_owner(self, dump: Dump, dumps: Sequence[Dump]) -> bool:
        label = self.of_file[dump.file]
        by_node = {self.of_file[one.file]: one for one in dumps}
        owners = {
            name
            for chassis, name in self.of_chassis.items()
            if label in map(str, chassis.addresses) or (dump.own and dump.own.id == chassis.id)
        }
        for near in () if owners else dump.neighbours:
            peer = by_node.get(self.of_chassis[near.chassis])
            owners.update(
                self.of_chassis[far.chassis]
                for far in (peer.neighbours if peer else ())
                if far.local_port in (near.port_id, near.port_description)
            )
        if len(owners := owners - by_node.keys()) != 1:
            return False
        [owner] = owners
        if owner in self._anonymous:
            self.of_chassis |= {c: label for c, name in self.of_chassis.items() if name == owner}
        else:
            self.of_file[dump.file] = owner
        self.notes.append(f"{dump.file.name} as {owner}")
        return True


def _label(dump: Dump, uses: Counter[str]) -> str:
    if dump.own and uses[dump.own.name] == 1 and _host(dump.own.name).casefold() not in _NO_NAMES:
        return dump.own.name
    label = _NOT_THE_NAME.sub("", dump.file.name).strip("-_.")
    return tidy(label or dump.file.absolute().parent.name) or "unnamed"


def _name_chassis(
    heard: Sequence[Chassis], short: Mapping[str, str], with_files: Collection[str]
) -> dict[Chassis, str]:
    """Machines that were never given a name share their image's, so their ids tell them apart."""
    ids = Counter(name for name, _ in {(short[chassis.name], chassis.id) for chassis in heard})
    names = {}
    for chassis in heard:
        name = short[chassis.name]
        if name.casefold() in _NO_NAMES:
            name = chassis.id or name
        elif ids[name] > 1 and name not in with_files:
            name = tidy(f"{name[:64]} ({chassis.id})")
        names[chassis] = name
    return names


def _refuse_repeats(of_file: Mapping[Path, str]) -> None:
    first: dict[str, Path] = {}
    problems = [
        Problem(f"is of {node}, as is {first[node]}", "keep one file for each node", str(file))
        for file, node in of_file.items()
        if first.setdefault(node, file) != file
    ]
    if problems:
        raise InputError(problems)
