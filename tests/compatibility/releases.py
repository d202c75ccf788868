"""The releases whose promises hold, and installing one of them from git."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
RELEASES = ["a177894"]  # oldest first; each has a folder here, made by record.py


def recorded(release, name):
    return (HERE / release / f"{name}.txt").read_text().splitlines()


def install(release):
    """Its source, with a virtual environment `.venv` that has its own versions of everything."""
    source = ROOT / "build/releases" / release
    if not (source / ".venv/bin/pecmp").exists():
        git = "git", "-c", "safe.directory=*", "archive", release
        archive = subprocess.run(git, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(source)
        subprocess.run([sys.executable, "-m", "venv", source / ".venv"], check=True)
        pip = source / ".venv/bin/pip", "install", "--quiet", "--constraint", "constraints.txt", "."
        subprocess.run(pip, cwd=source, check=True)
    return source
