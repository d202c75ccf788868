"""How a package offers its public names: on first use, and from wherever a release had them."""

import sys
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType


def lazy_exports(package: str) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package: its modules, and what its stub imports."""

    def attribute(name: str) -> object:
        homes = _homes(package)
        if name == "__all__":
            return sorted(homes)
        if homes.get(name, package) != package:
            return getattr(import_module(homes[name]), name)
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute, lambda: sorted({*vars(sys.modules[package]), *_homes(package)})


def keep_importable(moved: Mapping[str, str]) -> None:
    """Lets programs go on importing modules that define public types by their released names."""
    _MOVED.homes.update(moved)
    if _MOVED not in sys.meta_path:
        sys.meta_path.append(_MOVED)


@cache
def _homes(package: str) -> dict[str, str]:
    import ast

    with open(f"{sys.modules[package].__file__}i", encoding="utf-8") as stub:
        lines = [line for line in ast.parse(stub.read()).body if isinstance(line, ast.ImportFrom)]
    return {alias.name: str(line.module) for line in lines for alias in line.names}


class _MovedModules:
    """A finder and loader that answers an old name with the module of the new."""

    def __init__(self) -> None:
        self.homes: dict[str, str] = {}

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self.homes else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self.homes[module.__name__])


_MOVED = _MovedModules()
