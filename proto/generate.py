"""Regenerates the stubs beside the .proto files, or into the folder given as an argument."""

import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).parent


def generate(target: Path) -> None:
    scripts = Path(sysconfig.get_path("scripts"))
    sources = sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("pecmp_proto/*/*.proto"))
    services = [source for source in sources if "\nservice " in (ROOT / source).read_text()]
    for files, generators in (
        (sources, ("python", "mypy")),
        (services, ("grpc_python", "mypy_grpc")),
    ):
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I."]
        command += [f"--plugin={scripts / f'protoc-gen-{name}'}" for name in ("mypy", "mypy_grpc")]
        command += [f"--{generator}_out={target.resolve()}" for generator in generators]
        subprocess.run([*command, *files], cwd=ROOT, check=True)


if __name__ == "__main__":
    generate(Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT)
