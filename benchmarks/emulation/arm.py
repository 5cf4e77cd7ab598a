"""Run a case over TLS with one agent on an emulated 64-bit ARM processor and all else native, and verify the result.

    make test-arm ARGS="[CASE] [--region NAME] [--release trixie] [--out RUN]"

Needs Debian's mmdebstrap, qemu-user-static and mosquitto.
"""

import argparse
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from supplies import RELEASES, build_wheel, cached, debian, pip_for, require, requirements, run

from messages.mqtt.topics import slug
from sim.brokers.mosquitto import find_mosquitto, free_port
from sim.children import Children, python_module
from sim.examples import EXAMPLE

PATIENCE_S = 3600
# A Raspberry Pi 4's. The emulator's default has newer instructions, which would hide a wheel that needs them.
PROCESSOR = "cortex-a72"


def emulated_python(release: str, scratch: Path) -> list[str]:
    """The command for Debian's arm64 Python, with the project's wheel and the aarch64 wheels that it needs."""
    root = debian("arm", release, "arm64", "extract", ["python3", "libstdc++6", "libgomp1"])
    needs = requirements()
    libraries = cached(
        f"arm-libraries-{release}",
        needs,
        lambda folder: pip_for(release, "aarch64", "install", "--no-compile", "--target", folder, *needs),
    )
    with zipfile.ZipFile(build_wheel(scratch)) as wheel:
        wheel.extractall(scratch / "installed")
    environment = ["env", "-i", f"PYTHONPATH={scratch / 'installed'}:{libraries}"]
    return [*environment, "qemu-aarch64-static", "-cpu", PROCESSOR, "-L", str(root), f"{root}/usr/bin/python3", "-P"]


def deploy(case: Path, region: str, python: list[str], mosquitto: str, scratch: Path) -> list[Path]:
    """Returns the participants' output folders."""
    split, port = scratch / "split", free_port()
    run(*python_module("mries.cli", "split", case, "--out", split, "--port", port))
    folders = {folder.name: folder for folder in (split / "regions").iterdir()}
    if region not in folders:
        sys.exit(f"The case has no region {region!r}. Give --region one of: {', '.join(sorted(folders))}")
    link = ["--broker", f"mqtts://localhost:{port}", "--wait", str(PATIENCE_S)]
    programs = {name: python_module("edge_agent.cli", folder, "--once") for name, folder in folders.items()}
    programs["cloud"] = python_module("cloud_broker.cli", split / "cloud")
    emulated_agent = [*python, "-m", "edge_agent.cli", str(folders[region])]
    programs[region] = [*emulated_agent, "--once"]
    with Children() as children:
        children.start("broker", [mosquitto, "-c", "mosquitto.conf"], cwd=split / "broker")
        run(*emulated_agent, *link[:2], "--self-test")
        started = [
            children.start(name, [*program, *link, "--out", str(scratch / "out" / name)])
            for name, program in programs.items()
        ]
        # The emulated one first: if it dies, the others would wait long for it.
        for child in sorted(started, key=lambda child: child.name != region):
            if (code := child.wait(PATIENCE_S)) != 0:
                sys.exit(f"{child.name} did not end in time." if code is None else child.obituary())
    return [scratch / "out" / name for name in programs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", type=Path, nargs="?", default=EXAMPLE)
    parser.add_argument("--region", type=slug, default="office", help="the one to emulate (default: %(default)s)")
    parser.add_argument("--release", choices=RELEASES, default="bookworm", help="of Debian (default: %(default)s)")
    parser.add_argument("--out", type=Path, help="keep the run folder here")
    arguments = parser.parse_args()
    require({"mmdebstrap": "mmdebstrap", "qemu-aarch64-static": "qemu-user-static", "git": "git"})
    mosquitto = find_mosquitto() or sys.exit("This needs Mosquitto: sudo apt install mosquitto")
    with tempfile.TemporaryDirectory(prefix="mries-arm-") as folder:
        scratch = Path(folder)
        python = emulated_python(arguments.release, scratch)
        run(*python, "-c", "import platform as p; print('Emulating Python', p.python_version(), 'on', p.machine())")
        outputs = deploy(arguments.case, arguments.region, python, mosquitto, scratch)
        out = arguments.out or scratch / "run"
        run(*python_module("mries.cli", "collect", arguments.case, *outputs, "--out", out))
        run(*python_module("mries.cli", "verify", arguments.case, out))
    print(f"Passed, with the agent of {arguments.region} on aarch64.")


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as failure:
        sys.exit(str(failure))
