"""Debian root file systems and wheels for the emulators, fetched before they start and kept between runs."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

PROJECT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("MRIES_EMULATION_CACHE", PROJECT / "build/emulation")).resolve()
# Each release's Python, and the minor version of its C library, which decides the wheels that fit.
RELEASES = {"bookworm": ("3.11", 36), "trixie": ("3.13", 41)}
_PIP = (sys.executable, "-m", "pip", "--quiet")


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True, stdin=subprocess.DEVNULL)


def require(package_of_program: Mapping[str, str]) -> None:
    missing = {package for name, package in package_of_program.items() if not shutil.which(name)}
    if missing:
        sys.exit(f"This needs more programs: sudo apt install {' '.join(sorted(missing))}")


def cached(name: str, recipe: object, make: Callable[[Path], None]) -> Path:
    """The folder that `make` fills. It is made again when `recipe` changes, and replaces the older one."""
    folder = CACHE / name / hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]
    if not folder.exists():
        print(f"Making {name} in {folder}", flush=True)
        if folder.parent.exists():
            # mmdebstrap mounts /dev and /proc in its folder, and leaves them there if it is killed.
            run("rm", "-rf", "--one-file-system", folder.parent)
        unfinished = folder.with_suffix(".unfinished")
        unfinished.mkdir(parents=True)
        make(unfinished)
        unfinished.rename(folder)
    return folder


def debian(name: str, release: str, architecture: str, variant: str, packages: Sequence[str]) -> Path:
    """A root file system from the mirror that this machine's apt uses."""

    def bootstrap(folder: Path) -> None:
        settings = re.findall(r"(?mi)^Acquire::(?:Check-|https?::)\S+ .*;$", _output("apt-config", "dump"))
        run(
            *("mmdebstrap", f"--variant={variant}", f"--architectures={architecture}"),
            f"--include={','.join(packages)}",
            *(f"--aptopt={setting}" for setting in settings),
            "--dpkgopt=force-unsafe-io",
            *(["--skip=check/qemu"] if variant == "extract" else []),
            *(release, folder, f"deb {_mirror()} {release} main"),
        )

    return cached(f"{name}-{release}", (architecture, variant, list(packages)), bootstrap)


def project_settings() -> dict[str, Any]:
    return tomllib.loads((PROJECT / "pyproject.toml").read_text())


def requirements(*extras: str) -> list[str]:
    project = project_settings()["project"]
    return [*project["dependencies"], *(need for extra in extras for need in project["optional-dependencies"][extra])]


def pip_for(release: str, machine: str, *arguments: str | Path) -> None:
    """Run pip so that it chooses the wheels that it would choose on that release and processor."""
    python, libc = RELEASES[release]
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, libc + 1))]
    choice = [f"--platform={platform}_{machine}" for platform in platforms]
    run(*_PIP, *arguments, "--only-binary=:all:", f"--python-version={python}", *choice)


def copy_project(target: Path) -> None:
    """Copy the working tree without what git ignores, such as a split's keys."""
    listing = _output("git", "-C", PROJECT, "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    for name in listing.split("\0"):
        if (PROJECT / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(PROJECT / name, target / name)


def build_wheel(folder: Path) -> Path:
    # From a copy, since setuptools would pack the leftovers of earlier builds.
    with tempfile.TemporaryDirectory() as source:
        copy_project(Path(source))
        run(*_PIP, "wheel", "--no-deps", source, "--wheel-dir", folder)
    return next(folder.glob("mries-*.whl"))


def _mirror() -> str:
    if chosen := os.environ.get("DEBIAN_MIRROR"):
        return chosen
    found = _output("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()
    if not found:
        sys.exit("apt knows no Debian mirror. Run `sudo apt update`, or set DEBIAN_MIRROR to a mirror's URL.")
    return found[0]


def _output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
