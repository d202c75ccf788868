"""Scripts that run in a process of their own. They import little, so that they start quickly."""

import sys
from pathlib import Path


def helper_command(name: str, *arguments: object) -> list[str]:
    script = Path(__file__).with_name(f"{name}.py")
    return [sys.executable, "-I", "-S", str(script), *map(str, arguments)]
