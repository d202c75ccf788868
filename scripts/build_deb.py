"""Builds the agent's Debian package: all of pecmp, with only the libraries that a host needs."""

import argparse
import hashlib
import math
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

from scripts.deb_copyright import NoLicence, copyright_text

ROOT = Path(__file__).resolve().parent.parent
DEBIAN = ROOT / "deploy/debian"
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())

PRIVATE_FOLDER = "usr/lib/pecmp-agent"
COPIED = {
    "usr/bin/pecmp": DEBIAN / "launcher",
    "usr/lib/systemd/system/pecmp-agent.service": ROOT / "deploy/systemd/pecmp-agent.service",
    "etc/pecmp/agent.env": ROOT / "deploy/systemd/agent.env",
}
MAINTAINER_SCRIPTS = ("postinst", "prerm", "postrm")
# The library for applications imports these, and otherwise only the standard library.
PUBLIC_PACKAGES = ("pecmp", "pecmp_agent", "pecmp_runtime")

_PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
_GLIBC_OF_MANYLINUX2014 = 17


class BuildError(Exception):
    """The message gives the cause and the remedy."""


def build(python: Path, output: Path) -> Path:
    if not shutil.which("dpkg-deb"):
        raise BuildError("dpkg-deb is not installed; build on the release that the hosts run")
    minor = _minor_version(python)
    version = PYPROJECT["project"]["version"]
    architecture = _run("dpkg", "--print-architecture")
    package = output / f"pecmp-agent_{version}_{architecture}.deb"
    output.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix="pecmp-deb-") as scratch:
        tree = Path(scratch, "tree")
        code = tree / PRIVATE_FOLDER
        _install(python, _build_wheel(Path(scratch, "source")), code)
        _write(tree / "usr/share/doc/pecmp-agent/copyright", copyright_text(code))
        _remove_traces_of_pip(code)
        _byte_compile(python, code)
        _add_system_files(tree)
        _add_control_files(
            tree,
            version=version,
            architecture=architecture,
            python=f"3.{minor}",
            next_python=f"3.{minor + 1}",
            glibc=_oldest_glibc(code),
            installed_size=str(_installed_kib(tree)),
        )
        _set_modes(tree)
        # The default level takes five times as long.
        _run("dpkg-deb", "--root-owner-group", "-Zxz", "-z1", "--build", tree, package)
    return package


def host_requirements() -> list[str]:
    declared = {
        re.split(r"[^\w.-]", line)[0]: line for line in PYPROJECT["project"]["dependencies"]
    }
    names = re.sub("#.*", "", (DEBIAN / "libraries").read_text()).split()
    if unknown := [name for name in names if name not in declared]:
        raise BuildError(f"pyproject.toml lacks {unknown[0]}; correct deploy/debian/libraries")
    return [declared[name] for name in names]


def _minor_version(python: Path) -> int:
    if not shutil.which(python):
        raise BuildError(f"cannot run {python}; give --python the distribution's python3")
    minor = int(_run(python, "-I", "-c", "import sys; print(sys.version_info.minor)"))
    oldest = PYPROJECT["project"]["requires-python"].removeprefix(">=")
    if minor < int(oldest.partition(".")[2]):
        raise BuildError(f"{python} is Python 3.{minor}; build on a release with {oldest} or later")
    return minor


def _build_wheel(source: Path) -> Path:
    """From a copy, since the build rewrites the BPF objects that a running lab may be loading."""
    built = shutil.ignore_patterns("__pycache__", "*.o")
    for package in PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]:
        shutil.copytree(ROOT / package, source / package, ignore=built)
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    # Unpacking a second compiler would take longer than all the rest.
    isolation = ["--no-build-isolation"] if find_spec("hatchling") and find_spec("ziglang") else []
    _run(*_PIP, "wheel", "--no-deps", *isolation, "--wheel-dir", source, source)
    return next(source.glob("pecmp-*.whl"))


def _install(python: Path, wheel: Path, code: Path) -> None:
    install = *_PIP, "--python", python, "install", "--no-compile", "--target", code
    pinned = "--constraint", ROOT / "constraints.txt", "--only-binary", ":all:"
    _run(*install, *pinned, *host_requirements())
    _run(*install, "--no-deps", wheel)


def _remove_traces_of_pip(code: Path) -> None:
    """Its launchers and records name paths of this machine."""
    shutil.rmtree(code / "bin")
    for name in ("direct_url.json", "INSTALLER", "RECORD", "REQUESTED"):
        for file in code.glob(f"*.dist-info/{name}"):
            file.unlink()


def _byte_compile(python: Path, code: Path) -> None:
    """By hash, so that the files stay valid whatever times the archive gives their sources."""
    options = "-q", "-d", f"/{PRIVATE_FOLDER}", "--invalidation-mode", "checked-hash"
    _run(python, "-I", "-m", "compileall", *options, code)


def _add_system_files(tree: Path) -> None:
    for path, source in COPIED.items():
        # A full pecmp in /usr/local/bin would come first in systemd's path.
        _write(
            tree / path, source.read_text().replace("ExecStart=pecmp", "ExecStart=/usr/bin/pecmp")
        )
    public = tree / "usr/lib/python3/dist-packages"
    public.mkdir(parents=True)
    for name in PUBLIC_PACKAGES:
        (public / name).symlink_to(os.path.relpath(tree / PRIVATE_FOLDER / name, public))


def _add_control_files(tree: Path, **fields: str) -> None:
    files = (path for path in sorted(tree.glob("usr/**/*")) if path.is_file())
    sums = "".join(f"{_md5(file)}  {file.relative_to(tree)}\n" for file in files)
    _write(tree / "DEBIAN/md5sums", sums)
    _write(tree / "DEBIAN/control", Template((DEBIAN / "control").read_text()).substitute(fields))
    for name in ("conffiles", *MAINTAINER_SCRIPTS):
        _write(tree / "DEBIAN" / name, (DEBIAN / name).read_text())


def _oldest_glibc(code: Path) -> str:
    """pip chose the wheels for this machine's C library; their tags say what they need."""
    needs = [_GLIBC_OF_MANYLINUX2014]
    for wheel in code.glob("*.dist-info/WHEEL"):
        needs.append(min(map(int, re.findall(r"manylinux_2_(\d+)", wheel.read_text())), default=0))
    return f"2.{max(needs)}"


def _installed_kib(tree: Path) -> int:
    """As dpkg-gencontrol counts it."""
    sizes = (path.stat().st_size if path.is_file() else 1 for path in tree.rglob("*"))
    return sum(math.ceil(size / 1024) for size in sizes)


def _set_modes(tree: Path) -> None:
    """Neither the builder's umask nor a wheel's modes may reach the hosts."""
    programs = {tree / "usr/bin/pecmp", *(tree / "DEBIAN" / name for name in MAINTAINER_SCRIPTS)}
    for path in (tree, *tree.rglob("*")):
        path.chmod(0o755 if path.is_dir() or path in programs else 0o644)


def _md5(file: Path) -> str:
    return hashlib.md5(file.read_bytes(), usedforsecurity=False).hexdigest()


def _write(file: Path, text: str) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")


def _run(*command: str | Path) -> str:
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        words = " ".join(map(str, command))
        raise BuildError(f"this failed: {words}\n{result.stdout}{result.stderr}".rstrip())
    return result.stdout.strip()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.build_deb", description=__doc__)
    parser.add_argument(
        "--python",
        type=Path,
        default=Path("/usr/bin/python3"),
        metavar="PATH",
        help="a Python of the version that the hosts have (default: %(default)s)",
    )
    parser.add_argument(
        "--output", type=Path, default=ROOT / "dist", metavar="DIR", help="(default: dist)"
    )
    arguments = parser.parse_args()
    try:
        print(build(Path(shutil.which(arguments.python) or arguments.python), arguments.output))
    except (BuildError, NoLicence, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
