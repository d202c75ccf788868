"""Compiles the BPF programs when the wheel is built, so that users need no compiler.

Run it directly (`make bpf`) to rebuild them in a checkout.
"""

import importlib.util
import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).parent
SHARED_HEADERS = ROOT / "runtime/pecmp_runtime/bpf/include"
FLAGS = ["-target", "bpfel-freestanding", "-O2", "-g", "-fno-sanitize=undefined", "-Wall"]


def uapi_headers() -> list[Path]:
    """Linux's UAPI headers, as the ziglang wheel carries them."""
    spec = importlib.util.find_spec("ziglang")
    if spec is None or spec.origin is None:
        sys.exit("the BPF programs need the ziglang package: pip install ziglang")
    include = Path(spec.origin).parent / "lib/libc/include"
    return [include / "any-linux-any", include / "x86-linux-any"]


def compile_programs() -> None:
    includes = [f"-I{folder}" for folder in (SHARED_HEADERS, *uapi_headers())]
    for source in sorted(ROOT.glob("*/pecmp_*/**/*.bpf.c")):
        output = source.with_suffix(".o")
        command = [sys.executable, "-m", "ziglang", "cc", *FLAGS, *includes]
        subprocess.run([*command, "-c", str(source), "-o", str(output)], check=True)


class BpfBuildHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if self.target_name == "wheel":
            compile_programs()


if __name__ == "__main__":
    compile_programs()
