"""Runs a command under another kernel: `python3 -m scripts.vm 6.1 make demo`.

The guest is emulated, so it needs no KVM. It has no network device, and sees a root of this
machine under an overlay that is thrown away.
"""

import lzma
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from scripts.debian import Unavailable
from scripts.kernels import Kernel, fetch_kernel
from scripts.tools import LAUNCHERS, search_path

_BUSYBOX = LAUNCHERS / "busybox@bookworm"
_BOOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")
_JOB = "/run/job/start"


class GuestLost(Exception):
    """The guest crashed or ran out of time before its command ended."""


def run_in_guest(
    kernel: Kernel,
    command: Sequence[str],
    *,
    cwd: Path,
    root: Path = Path("/"),
    systemd: bool = False,
    clock: str = "utc",
    seconds: float = 1800,
) -> int:
    """Returns the command's exit code. Its output and the kernel's go to standard output.

    With `systemd`, the root boots as a machine would and the command runs as a service. `clock`
    is the time at boot, such as 2020-01-01.
    """
    with TemporaryDirectory(prefix="pecmp-vm-") as name:
        job, initrd = Path(name, "job"), Path(name, "initrd")
        _write_job(job, command, cwd)
        _write_initrd(initrd, kernel)
        boot = f"BOOT={_JOB}"
        if systemd:
            boot = (
                f"BOOT=/sbin/init systemd.run={_JOB} systemd.unit=multi-user.target "
                "systemd.wants=kernel-command-line.service systemd.mask=serial-getty@ttyS0.service"
            )
        qemu = [
            *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", "4G"),
            *("-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot"),
            *("-rtc", f"base={clock}", "-kernel", str(kernel.image), "-initrd", str(initrd)),
            *("-append", f"console=ttyS0 quiet panic=-1 mitigations=off {boot}"),
            *_share("root", root, "readonly=on,multidevs=remap"),
            *_share("modules", kernel.modules, "readonly=on"),
            *_share("job", job, "readonly=off"),
        ]
        try:
            subprocess.run(qemu, stdin=subprocess.DEVNULL, check=True, timeout=seconds)
            return int((job / "status").read_text())
        except (subprocess.SubprocessError, FileNotFoundError) as error:
            raise GuestLost(f"Linux {kernel.release} did not finish: {error}") from None


def _share(tag: str, folder: Path, options: str) -> tuple[str, str]:
    path = str(folder).replace(",", ",,")
    return "-virtfs", f"local,path={path},mount_tag={tag},security_model=none,{options}"


def _write_job(job: Path, command: Sequence[str], cwd: Path) -> None:
    job.mkdir()
    shutil.copy(_BUSYBOX, job / "busybox")
    settings = f"PATH={search_path()}", "HOME=/root", "LANG=C.UTF-8", "TERM=dumb"
    line = shlex.join(["env", f"--chdir={cwd}", *settings, "PECMP_LAB_PATIENCE=5m", *command])
    (job / "start").write_text(
        f"#!/bin/sh\n{line} >/dev/console 2>&1 </dev/null\n"
        "echo $? >/run/job/status\nexec /run/job/busybox poweroff -f\n"
    )
    (job / "start").chmod(0o755)


def _write_initrd(initrd: Path, kernel: Kernel) -> None:
    tree = initrd.with_name("tree")
    for folder in ("bin", "modules"):
        (tree / folder).mkdir(parents=True)
    shutil.copy(_BUSYBOX, tree / "bin/busybox")
    shutil.copy(Path(__file__).with_name("vm-init"), tree / "init")
    for number, file in enumerate(kernel.modules_to_load(*_BOOT_MODULES)):
        code = file.read_bytes()
        unpacked = lzma.decompress(code) if file.suffix == ".xz" else code
        (tree / f"modules/{number:02}.ko").write_bytes(unpacked)
    names = "".join(f"{path.relative_to(tree)}\n" for path in sorted(tree.rglob("*")))
    pack = [str(tree / "bin/busybox"), "cpio", "-o", "-H", "newc"]
    packed = subprocess.run(pack, cwd=tree, input=names.encode(), capture_output=True, check=True)
    initrd.write_bytes(packed.stdout)


def main(arguments: Sequence[str]) -> int | str:
    if len(arguments) < 2:
        return "usage: python3 -m scripts.vm 6.1|6.12|newest COMMAND..."
    os.environ["PATH"] = search_path()
    try:
        return run_in_guest(fetch_kernel(arguments[0]), arguments[1:], cwd=Path.cwd())
    except (Unavailable, GuestLost) as error:
        return f"error: {error}"


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
