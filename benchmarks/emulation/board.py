"""Follow the deployment guide in a Debian virtual machine with systemd, Docker and no network card.

    sudo make test-board ARGS="[services] [containers]"

Needs root, and Debian's mmdebstrap, qemu-system-x86 and e2fsprogs. What happens inside is in guest/.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from guest.shell import PARTS, PASSED, SUPPLIES
from supplies import CACHE, PROJECT, build_wheel, cached, copy_project, debian, pip_for, require, requirements, run

from sim.children import python_module

RELEASE = "trixie"
PACKAGES = (
    *("systemd-sysv", "udev", "dbus", "kmod", "linux-image-cloud-amd64", "sudo", "tzdata", "python3-venv"),
    *("mosquitto", "mosquitto-clients", "docker.io", "docker-cli", "docker-buildx", "docker-compose"),
    *("iptables", "apparmor"),
)
BROKER_HOST = "broker.example.org"
PATIENCE = "4h"
_OFFLINE_PIP = "[global]\nno-index = yes\nfind-links = {}\ndisable-pip-version-check = yes\nprogress-bar = off\n"
_FILES = {
    "etc/hostname": "board\n",
    "etc/hosts": f"127.0.0.1 localhost board {BROKER_HOST}\n",
    "etc/resolv.conf": "",
    "etc/apt/sources.list": "",
    "etc/fstab": f"/dev/vdb {SUPPLIES} ext4 ro 0 0\n",
    "etc/pip.conf": _OFFLINE_PIP.format(SUPPLIES / "wheels"),
    "etc/systemd/system/trial.service": f"""\
[Unit]
After=multi-user.target
SuccessAction=poweroff-force
FailureAction=poweroff-force

[Service]
User=root
WorkingDirectory={SUPPLIES}/project/benchmarks/emulation
ExecStart=/usr/bin/python3 -u -m guest
StandardOutput=tty
TTYPath=/dev/ttyS0
""",
}


def make_disk(folder: Path, disk: Path) -> None:
    run("mke2fs", "-q", "-t", "ext4", "-E", "lazy_itable_init=0", "-d", folder, disk, "8G")


def gather_supplies(folder: Path, parts: Sequence[str]) -> None:
    """The project, and what the guide's first step makes on a workstation."""
    copy_project(folder / "project")
    build_wheel(folder / "dist")
    run(*python_module("mries.cli", "init", folder / "case", "--regions", "2"))
    run(*python_module("mries.cli", "split", folder / "case", "--out", folder / "deployment", "--host", BROKER_HOST))
    (folder / "parts").write_text(" ".join(parts))


def boot(root: Path, disk: Path, supplies: Path, *, keep_changes: bool) -> None:
    """Exits unless the guest says that it passed."""
    supply_disk = supplies.with_suffix(".img")
    make_disk(supplies, supply_disk)
    settings = "root=/dev/vda rw console=ttyS0 quiet loglevel=2 mitigations=off systemd.show_status=no"
    command = [
        *("timeout", "--foreground", PATIENCE, "qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-m", "2048"),
        # While it computes, the guest's clock counts instructions. So a busy host cannot make it miss a deadline.
        *("-icount", "shift=0", "-rtc", "clock=vm"),
        *("-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-device", "virtio-rng-pci"),
        *("-kernel", root / "vmlinuz", "-initrd", root / "initrd.img"),
        *("-append", f"{settings} systemd.getty_auto=no systemd.wants=trial.service"),
        *("-drive", f"file={disk},format=raw,if=virtio,cache=unsafe,snapshot={'off' if keep_changes else 'on'}"),
        *("-drive", f"file={supply_disk},format=raw,if=virtio,readonly=on"),
    ]
    passed = False
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, errors="replace") as emulator:
        for line in filter(None, map(str.rstrip, emulator.stdout or ())):
            print(line, flush=True)
            passed |= line == PASSED
    if emulator.returncode or not passed:
        sys.exit("The trial in the virtual machine failed.")


def installed_disk(root: Path, scratch: Path) -> Path:
    """The machine after it has installed the dependencies and built the image once, which is most of the work."""
    needs = [*requirements("container"), "pytest"]
    images = {
        "python": debian("python-image", RELEASE, "amd64", "essential", ["python3-venv", "passwd"]),
        "broker": debian("broker-image", RELEASE, "amd64", "essential", ["mosquitto"]),
    }

    def install(folder: Path) -> None:
        supplies, machine, extras = scratch / "first-supplies", scratch / "machine", scratch / "extras"
        gather_supplies(supplies, ["install"])
        pip_for(RELEASE, "x86_64", "download", "--dest", extras / "wheels", *needs)
        shutil.copytree(extras / "wheels", supplies / "wheels")
        # The base image carries the wheels, as the build has no index to ask.
        (extras / "pip.conf").write_text(_OFFLINE_PIP.format("/wheels"))
        for name, image in images.items():
            run("tar", "-cf", supplies / f"{name}.tar", "-C", image, ".")
        run("tar", "-rf", supplies / "python.tar", "-C", extras, "wheels", "pip.conf", "--transform=s,^pip,etc/pip,")
        run("cp", "-a", root, machine)
        for name, text in _FILES.items():
            (machine / name).write_text(text)
        make_disk(machine, folder / "disk.img")
        boot(root, folder / "disk.img", supplies, keep_changes=True)

    sources = [(PROJECT / name).read_text() for name in ("docker/Dockerfile", "benchmarks/emulation/guest/install.py")]
    recipe = ([folder.name for folder in (root, *images.values())], sorted(needs), _FILES, sources)
    return cached("installed-machine", recipe, install) / "disk.img"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all)")
    parts = parser.parse_args().parts or PARTS
    if not set(parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    if os.geteuid() != 0:
        sys.exit("This needs root, to make a root file system.")
    require({"mmdebstrap": "mmdebstrap", "qemu-system-x86_64": "qemu-system-x86", "mke2fs": "e2fsprogs", "git": "git"})
    root = debian("machine", RELEASE, "amd64", "minbase", PACKAGES)
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=CACHE) as folder:
        scratch = Path(folder)
        disk = installed_disk(root, scratch)
        gather_supplies(scratch / "supplies", [part for part in PARTS if part in parts])
        boot(root, disk, scratch / "supplies", keep_changes=False)


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as failure:
        sys.exit(str(failure))
