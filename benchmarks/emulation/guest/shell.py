"""Commands, waiting, and the guides' own text."""

import re
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

SUPPLIES = Path("/media")
PROJECT = Path(__file__).resolve().parents[3]
TEST_TOOLS = "/opt/test-tools"
PARTS = ("services", "containers")
PASSED = "The virtual machine passed."
PATIENCE_S = 600


class Failure(Exception):
    pass


def say(text: str) -> None:
    print(f"[{time.monotonic():4.0f} s] {text}")


def shell(script: str, folder: Path = Path("/root"), user: str = "root") -> None:
    """Shows each command and its output. Through a pipe, so that nothing draws progress bars on the slow console."""
    bash = ["runuser", "-u", user, "--", "bash", "-e", "-o", "pipefail", "-c"]
    if subprocess.run([*bash, f"(set -x; {script}\n) 2>&1 | cat"], cwd=folder, check=False).returncode:
        raise Failure(f"This failed:\n{script}")


def output(command: str) -> str:
    return subprocess.run(command, shell=True, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def wait_until(what: str, happened: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not happened():
        if time.monotonic() > deadline:
            raise Failure(f"Waited {PATIENCE_S} s in vain until {what}.")
        time.sleep(1)


def guide(page: str, heading: str) -> str:
    """The first block of commands under a heading."""
    sections = re.split(r"(?m)^#+ (?:\d+\. )?(.*)\n", (PROJECT / "docs/guides" / page).read_text())
    section = dict(zip(sections[1::2], sections[2::2], strict=True)).get(heading, "")
    if not (block := re.search(r"(?m)(^    .*\n)+", section)):
        raise Failure(f"{page} has no commands under the heading {heading!r}.")
    return block.group()
