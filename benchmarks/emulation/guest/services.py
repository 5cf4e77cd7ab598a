"""The deployment guide under systemd: several plans, then signals and a power cut, each in the middle of a run."""

import json
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from guest.guard import require_virtual_machine
from guest.plans import await_health, await_new_plan, runs_on
from guest.shell import SUPPLIES, Failure, guide, output, say, shell, wait_until

# The guide has one agent to a machine, so the second region gets a copy of the unit.
NEIGHBOUR = "mries-neighbour"
UNITS = ("mries-cloud", "mries-edge", NEIGHBOUR, "mries-broker")
BOARDS = (Path("/var/lib/mries-edge"), Path("/var/lib", NEIGHBOUR))
FLAGS = """\
MRIES_CLOUD_FLAGS=--every 0.2 --horizon-hours 4 --progress-json
MRIES_EDGE_FLAGS=--site-broker mqtt://localhost:1883
"""
BLOWS = (
    ("mries-cloud", signal.SIGTERM),
    ("mries-cloud", signal.SIGKILL),
    ("mries-edge", signal.SIGKILL),
    ("mries-broker", signal.SIGKILL),
)
BEFORE_THE_CUT = Path("/root/runs-before-the-cut.json")


def follow_the_guide() -> None:
    shell(f"""
        cp -r {SUPPLIES}/dist/* {SUPPLIES}/project/docker/systemd {SUPPLIES}/deployment/{{broker,cloud}} .
        cp -r {SUPPLIES}/deployment/regions/office-1 office
    """)
    shell(guide("deploy.md", "Install on every machine"))
    with Path("/etc/mries/environment").open("a") as environment:
        environment.write(FLAGS)
    shell("systemctl mask systemd-time-wait-sync")  # As the guide says for a machine that reaches no time server.
    shell(guide("deploy.md", "Start the broker"))
    shell(guide("deploy.md", "Test and start each agent"))
    shell(f"""
        cp -r {SUPPLIES}/deployment/regions/residential-1 /etc/mries/neighbour
        chown -R mries: /etc/mries/neighbour
        sed -E 's,/etc/mries/region,/etc/mries/neighbour,; s,(lib/|=)mries-edge,\\1{NEIGHBOUR},' \\
            systemd/mries-edge.service > /etc/systemd/system/{NEIGHBOUR}.service
        systemctl enable --now {NEIGHBOUR}
        systemctl enable --now mosquitto    # as the site's own broker
    """)
    shell(guide("deploy.md", "Run"))


def shown(unit: str, name: str) -> str:
    return output(f"systemctl show --value --property {name} {unit}")


def main_process(unit: str) -> int:
    wait_until(f"{unit} runs", lambda: shown(unit, "MainPID") != "0")
    return int(shown(unit, "MainPID"))


class Progress:
    """Follows the aggregator's events in the journal."""

    def __init__(self) -> None:
        self._in_rounds = threading.Event()
        threading.Thread(target=self._follow, daemon=True).start()

    def _follow(self) -> None:
        command = ["journalctl", "--unit=mries-cloud", "--follow", "--lines=0", "--output=cat"]
        for line in subprocess.Popen(command, stdout=subprocess.PIPE, text=True).stdout or ():
            event = json.loads(line)["event"] if line.startswith("{") else None
            if event == "round":
                self._in_rounds.set()
            elif event in ("started", "finished", "plan"):
                self._in_rounds.clear()

    @contextmanager
    def held_in_mid_run(self) -> Iterator[None]:
        """A warm plan is over in a moment, so the neighbour is paused to keep it open."""
        neighbour = main_process(NEIGHBOUR)
        for _ in range(10):
            if not self._in_rounds.wait(60):
                continue
            os.kill(neighbour, signal.SIGSTOP)
            try:
                time.sleep(1.5)
                if self._in_rounds.is_set():
                    yield
                    return
            finally:
                os.kill(neighbour, signal.SIGCONT)
        raise Failure("No run could be caught between its rounds.")


def survive(progress: Progress, unit: str, blow: signal.Signals) -> None:
    victim = main_process(unit)
    with progress.held_in_mid_run():
        os.kill(victim, blow)
        say(f"Sent {blow.name} to {unit} in mid-run")
    wait_until(f"systemd restarts {unit}", lambda: shown(unit, "MainPID") not in ("0", str(victim)))
    await_new_plan(BOARDS, old=runs_on(BOARDS))


def cut_the_power(progress: Progress) -> None:
    with progress.held_in_mid_run(), BEFORE_THE_CUT.open("w") as note:
        json.dump(runs_on(BOARDS), note)
        note.flush()
        os.fsync(note.fileno())
        say("Cutting the power in mid-run")
        # A reset that writes nothing back to the disk.
        require_virtual_machine()
        Path("/proc/sysrq-trigger").write_text("b")


def recover() -> None:
    if (runs := runs_on(BOARDS)) != json.loads(BEFORE_THE_CUT.read_text()):
        raise Failure(f"The boards had the plans {BEFORE_THE_CUT.read_text()} before the cut, and have {runs} now.")
    say("Every board has kept its plan")
    await_new_plan(BOARDS, old=runs_on(BOARDS))
    await_health()
    # The site's broker may have retained an older one.
    wait_until("the site's broker has the new plan's set points", lambda: _published_run() == runs_on(BOARDS)[0])
    if crashed := [unit for unit in UNITS if shown(unit, "NRestarts") != "0"]:
        raise Failure(f"These did not come up at the first attempt: {crashed}")
    shell(f"systemctl stop {' '.join(UNITS)} mosquitto")
    if failed := [unit for unit in UNITS if shown(unit, "Result") != "success"]:
        raise Failure(f"These did not stop cleanly: {failed}")


def _published_run() -> object:
    return json.loads(output("mosquitto_sub -t mries/site/office-1/setpoints -C 1 -W 60")).get("run")


def carry_out() -> None:
    try:
        if BEFORE_THE_CUT.exists():
            recover()
            return
        follow_the_guide()
        os.sync()
        progress = Progress()
        for _ in range(3):
            await_new_plan(BOARDS, old=runs_on(BOARDS))
        await_health()
        for unit, blow in BLOWS:
            survive(progress, unit, blow)
        cut_the_power(progress)
    except Exception:
        shell("journalctl --unit='mries-*' --lines=150 --no-hostname | cut -c 1-400")
        shell(f"systemctl stop {' '.join(UNITS)}")
        raise
