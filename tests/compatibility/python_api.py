"""Describes the public Python names of whichever pecmp is importable, a line for each member."""

import ast
import enum
import inspect
import pkgutil
import re
import sys
import textwrap
import typing
from importlib import import_module

PARTS = ("agent", "cli", "controller", "lab", "proto", "runtime", "switchemu")
# What the manual leaves out of a public class: it has other ways to make these, or says so.
INTERNAL = {
    *("Solution.network", "Solution.candidates", "Solution.flow", "Lab.record"),
    "Lab.close_streams",
    *("Switch.datapath", "Switch.ports", "Switch.report_carrier_to", "AgentClient.call"),
    *(f"{name}.__init__" for name in ("Lab", "Solution", "Switch", "Daemon", "ActiveFault")),
    *(f"{name}.__init__" for name in ("Capture", "PathRecorder", "Process", "AsyncRoute")),
    *("pecmp_lab.Node.__init__", "pecmp_agent.Route.__init__"),
}
_PROTOCOLS = re.compile(r"__(init|call|getitem|iter|len|contains|a?enter|a?exit)__")


def resolve(name):
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(module), attribute)


def package_exports():
    """What each package's `__init__` offers."""
    for top in map(import_module, ["pecmp", *(f"pecmp_{part}" for part in PARTS)]):
        below = pkgutil.walk_packages(top.__path__, f"{top.__name__}.")
        for package in (top, *(import_module(found.name) for found in below if found.ispkg)):
            own = [n for n, v in vars(package).items() if _home(v) == package.__name__]
            for name in getattr(package, "__all__", own):
                if not name.startswith("_"):
                    yield f"{package.__name__}.{name}"


def is_documented(export):
    """The others only stay importable."""
    declared = hasattr(import_module(export.rpartition(".")[0]), "__all__")
    return declared and not export.startswith(("pecmp_runtime.", "pecmp_lab.experiments"))


def with_their_types(names):
    """The names, then they and the types that they take or return, by where each is defined."""
    found = list(dict.fromkeys(names))
    for name in found:
        homes = (f"{kind.__module__}.{kind.__name__}" for kind in _types_used(resolve(name)))
        found += sorted(set(homes).difference(found))
    return found


def describe(names):
    first_names = {}
    for name in names:
        value = resolve(name)
        if not inspect.isclass(value):
            yield _line(name, value)
        elif (first := first_names.setdefault(value, name)) != name:
            yield f"{name} is {first}"
        else:
            yield f"{name} is a class"
            for base in value.__mro__[1:]:
                if issubclass(base, BaseException) or base in (str, int, tuple):
                    yield f"{name} derives from {base.__name__}"
            yield from (_line(f"{name}.{one}", found) for one, found in _members(value).items())


def accepts_the_calls_of(old, new):
    """Of two lines for one function: whether only optional parameters were added."""
    was, now = (
        ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args for line in (old, new)
    )
    (was_places, was_named), (now_places, now_named) = _parameters(was), _parameters(now)
    return (
        now_places[: len(was_places)] == was_places
        and all(
            name in now_named and default in (None, now_named[name])
            for name, default in was_named.items()
        )
        and all(default or name in was_named for name, default in now_named.items())
        and all(getattr(now, rest) or not getattr(was, rest) for rest in ("vararg", "kwarg"))
    )


def _parameters(arguments):
    """The positional ones in order, and every default by name."""
    places = [*arguments.posonlyargs, *arguments.args]
    padded = [None] * (len(places) - len(arguments.defaults)) + arguments.defaults
    pairs = zip([*places, *arguments.kwonlyargs], [*padded, *arguments.kw_defaults], strict=True)
    return [one.arg for one in places], {a.arg: value and ast.unparse(value) for a, value in pairs}


def _home(value):
    return getattr(value, "__module__", None) if callable(value) else None


def _members(kind):
    members = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("pecmp"):
            members |= dict.fromkeys([*inspect.get_annotations(base), *_set_in_init(base)])
            members |= vars(base)
    members |= getattr(kind, "__members__", {})
    return {
        name: value
        for name, value in sorted(members.items())
        if (not name.startswith("_") or _PROTOCOLS.fullmatch(name)) and _is_public(kind, name)
    }


def _is_public(holder, member):
    name = f"{holder.__name__}.{member}"
    return INTERNAL.isdisjoint([name, f"{holder.__module__.partition('.')[0]}.{name}"])


def _set_in_init(kind):
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(vars(kind)["__init__"])))
    except (KeyError, OSError, TypeError):  # none, or a generated one
        return []
    stores = (n for n in ast.walk(tree) if isinstance(getattr(n, "ctx", None), ast.Store))
    return [n.attr for n in stores if ast.unparse(n).startswith("self.") and hasattr(n, "attr")]


def _line(name, value):
    if isinstance(value, enum.Enum):
        return f"{name} = {value.value!r}"
    function = getattr(value, "__func__", value)
    if not inspect.isfunction(function):
        return name
    parameters = [
        one.replace(annotation=one.empty, default=_literal(one.default))
        for one in inspect.signature(function).parameters.values()
    ]
    waits = " async" if inspect.iscoroutinefunction(function) else ""
    return f"{name}{waits}{inspect.Signature(parameters)}"


def _literal(default):
    """Any other default may gain fields, or move."""
    default = default.value if isinstance(default, enum.Enum) else default
    plain = isinstance(default, str | float | int | None) or default in (
        (),
        inspect.Parameter.empty,
    )
    return default if plain else ...


def _types_used(value):
    for found in (value, *(_members(value).values() if inspect.isclass(value) else ())):
        holder = getattr(found, "fget", getattr(found, "func", getattr(found, "__func__", found)))
        if (_home(holder) or "").startswith("pecmp"):
            for member, hint in inspect.get_annotations(inspect.unwrap(holder)).items():
                if not member.startswith("_") and _is_public(holder, member):
                    yield from _classes_in(hint, sys.modules[holder.__module__])
    if inspect.isclass(value):
        yield from _classes_in(value, None)
    elif inspect.isfunction(value):
        yield value


def _classes_in(hint, module):
    if isinstance(hint, typing.ForwardRef):
        hint = hint.__forward_arg__
    if isinstance(hint, str):
        known = _imported_for_typing(module) | vars(module)
        for word in re.findall(r"\w+", hint):
            if word in known:
                yield from _classes_in(known[word], module)
    elif inspect.isclass(hint) and not typing.get_args(hint):
        generated = hint.__module__.endswith("_pb2")  # the .proto files have a record of their own
        if hint.__module__.startswith("pecmp") and not generated and hint.__name__[0] != "_":
            yield hint
    elif typing.get_origin(hint) is not typing.Literal:
        yield from _classes_in(typing.get_origin(hint), module) if typing.get_args(hint) else ()
        for argument in hint if isinstance(hint, list) else typing.get_args(hint):
            yield from _classes_in(argument, module)


def _imported_for_typing(module):
    imports = (n for n in ast.walk(ast.parse(inspect.getsource(module))) if hasattr(n, "level"))
    return {
        alias.name: getattr(import_module(node.module), alias.name, None)
        for node in imports
        if node.module.startswith("pecmp")
        for alias in node.names
    }
