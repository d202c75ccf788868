"""Compiles the BPF programs when the wheel is built, so that users need no compiler.

Run it directly (`make bpf`) to rebuild, in a checkout, those whose sources have changed.
"""

import importlib.util
import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).resolve().parent
SHARED_HEADERS = ROOT / "runtime/pecmp_runtime/bpf/include"
FLAGS = [
    *("-target", "bpfel-freestanding", "-mcpu=v3", "-O2", "-fno-sanitize=undefined"),
    *("-fno-strict-aliasing", "-Wall", "-Werror"),
    # libbpf needs the type information; the path of the checkout stays out of it.
    *("-g", f"-ffile-prefix-map={ROOT}=."),
]


def ziglang_folder() -> Path:
    spec = importlib.util.find_spec("ziglang")
    if spec is None or spec.origin is None:
        sys.exit("the BPF programs need the ziglang package: pip install ziglang")
    return Path(spec.origin).parent


def uapi_headers() -> list[Path]:
    """Linux's UAPI headers, as the ziglang wheel carries them."""
    include = ziglang_folder() / "lib/libc/include"
    return [include / "any-linux-any", include / "x86-linux-any"]


def compile_program(source: Path, output: Path) -> None:
    includes = [f"-I{SHARED_HEADERS}", *(f"-isystem{folder}" for folder in uapi_headers())]
    anonymous = f"-ffile-prefix-map={ziglang_folder()}=ziglang"
    command = [sys.executable, "-m", "ziglang", "cc", *FLAGS, anonymous, *includes]
    subprocess.run([*command, "-c", str(source), "-o", str(output)], check=True)


def is_current(source: Path, output: Path) -> bool:
    inputs = [source, Path(__file__), *source.parent.rglob("*.h"), *SHARED_HEADERS.rglob("*.h")]
    return output.exists() and all(p.stat().st_mtime < output.stat().st_mtime for p in inputs)


def compile_programs(*, always: bool) -> None:
    for source in sorted(ROOT.glob("*/pecmp_*/**/*.bpf.c")):
        output = source.with_suffix(".o")
        if always or not is_current(source, output):
            compile_program(source, output)


class BpfBuildHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if self.target_name == "wheel":
            compile_programs(always=True)


if __name__ == "__main__":
    compile_programs(always=False)
