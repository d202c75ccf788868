"""Debian's kernels, downloaded and unpacked into build/kernels. None is ever installed."""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from scripts.debian import BUILD, Archive, Unavailable, archive

NEWEST = "newest"

_STABLE_SUITES = {"6.1": "bookworm", "6.12": "trixie"}
_LATER_SUITES = ("trixie-backports", "sid", "experimental")
_IMAGE = re.compile(r"linux-image-(\d+\.\d+[\d.]*(?:-\d+|\+deb[\d.]+)?-amd64)")


@dataclass(frozen=True)
class Kernel:
    folder: Path

    @property
    def release(self) -> str:
        """As `uname -r` prints it."""
        return self.folder.name

    @property
    def image(self) -> Path:
        return next(file for file in self.folder.glob("**/vmlinuz*") if file.is_file())

    @property
    def modules(self) -> Path:
        return self.folder / "lib/modules"

    def modules_to_load(self, *names: str) -> list[Path]:
        """The files of these modules and of those that they need, in order."""
        place = "--dirname", self.folder, "--set-version", self.release
        command = ["modprobe", *map(str, place), "--all", "--show-depends", *names]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        return list(dict.fromkeys(map(Path, re.findall(r"^insmod (.+\.ko\S*)", lines, re.M))))


def fetch_kernel(series: str) -> Kernel:
    """The latest of a series such as 6.1, or the `newest` of all."""
    source = archive(*([_STABLE_SUITES[series]] if series in _STABLE_SUITES else _LATER_SUITES))
    kernel = Kernel(BUILD / "kernels" / _latest_release(source, series))
    if not (kernel.modules / kernel.release / "modules.dep.bin").exists():
        # From 6.19 on, the image package only names the others.
        parts = (
            f"linux-{part}-{kernel.release}" for part in ("image", "binary", "modules", "base")
        )
        offered = _names(source, "linux-")
        source.unpack([p for p in parts if p in offered], kernel.folder, dependencies=False)
        if not (kernel.folder / "lib").exists():
            (kernel.folder / "lib").symlink_to("usr/lib")
        subprocess.run(["depmod", "--basedir", kernel.folder, kernel.release], check=True)
    return kernel


def _latest_release(source: Archive, series: str) -> str:
    releases = [m[1] for name in _names(source, "linux-image-") if (m := _IMAGE.fullmatch(name))]
    wanted = [one for one in releases if series == NEWEST or _series(one) == series]
    if not wanted:
        offered = ", ".join(sorted({*_STABLE_SUITES, *map(_series, releases), NEWEST}))
        raise Unavailable(f"Debian has no Linux {series}; choose from {offered}")
    return max(wanted, key=lambda release: list(map(int, re.findall(r"\d+", release)[:-1])))


def _names(source: Archive, prefix: str) -> list[str]:
    return source.apt("apt-cache", "pkgnames", prefix).split()


def _series(release: str) -> str:
    return ".".join(re.findall(r"\d+", release)[:2])
