"""Run the commands of docs/guides/battery.md from a built wheel in a fresh venv, against the simulated plant.

python benchmarks/battery_guide.py

It runs in real time, for a few minutes, on the guide's ports of 127.0.0.1, and needs Mosquitto. The system's folders
are replaced by temporary ones. apt, useradd and chown are skipped, sudo is dropped, and a unit is started by running
its ExecStart. The price feed goes to a mock.
"""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from sim.children import Children  # noqa: E402
from tests.feeds.mocks import FeedServer  # noqa: E402

GUIDE = (ROOT / "docs/guides/battery.md").read_text(encoding="utf-8")
PARTS = re.compile(r"(?ms)`([\w/.]+)`:\n\n```toml\n(.*?)^```|^```.*?^```|^    ([^\n]+)")
SYSTEM_FOLDERS = ("/opt/mries", "/etc/mries", "/var/lib", "/etc/systemd/system")
PORTS = (5020, 5030, 5031, 5032, 8750, 8751, 8760, 8761, 8762, 8763, 8883, 8884)
PATIENCE_S = 400


class Pi:
    def __init__(self, home, children):
        self.home, self.children, self.programs, self.lines = home, children, {}, {}
        for folder in ("etc/systemd/system", "var/lib"):
            (home / folder).mkdir(parents=True)

    def local(self, text):
        return re.sub("|".join(SYSTEM_FOLDERS), lambda match: f"{self.home}{match[0]}", text)

    def shell(self, command):
        """With nothing of this checkout in reach."""
        path = f"{self.home}/opt/mries/bin:{Path(sys.executable).parent}:{os.defpath}:/usr/sbin"
        return ["env", "-u", "PYTHONPATH", f"PATH={path}", "bash", "-ec", self.local(command)]

    def do(self, command):
        print(f"$ {command}", flush=True)
        command = re.sub(r"sudo (-u mries )?", "", command)
        word, *arguments = command.split()
        if "--control" in arguments:  # What the plant said of the trial must not count.
            self.lines[self.find("simulate")].clear()
        if word == "pip":
            # From a copy, since a build leaves files beside the source.
            shutil.copytree(ROOT, self.home / "clone", ignore=shutil.ignore_patterns(".*", "build", "tests"))
            subprocess.run([sys.executable, "-m", *shlex.split(command), "-q"], cwd=self.home / "clone", check=True)
        elif word == "scp":
            subprocess.run(f"cp {' '.join(arguments[:-1])} ..", shell=True, cwd=self.home / "clone", check=True)
        elif word == "systemctl":
            for unit in arguments[2:]:
                self.start_unit(unit)
        elif word == "journalctl":
            self.await_line(arguments[-1], "watching only. Would set battery")
        elif command.endswith("&"):
            self.start(command, ("" if word.startswith("(") else "exec ") + command.rstrip(" &"))
            if "simulate" in arguments:
                self.await_line(command, "grid operator's limit")
        elif word not in ("apt", "useradd", "chown", "export"):
            done = subprocess.run(self.shell(command), cwd=self.home, capture_output=True, text=True)
            print((done.stdout + done.stderr)[-1500:] if "pip" not in word or done.returncode else "", end="")
            done.check_returncode()

    def start_unit(self, unit):
        settings = dict(re.findall(r"(?m)^(\w+)=(.*)", (self.home / f"etc/systemd/system/{unit}.service").read_text()))
        before = f"cd {settings.get('WorkingDirectory', '.')}; . /etc/mries/environment; "
        self.start(unit, f"{before}exec {settings['ExecStart']}")

    def start(self, name, command):
        lines = self.lines[name] = []
        self.programs[name] = self.children.start(name, self.shell(command), on_line=lines.append, cwd=self.home)

    def find(self, words):
        return next(name for name in self.programs if words in name)

    def await_line(self, name, words):
        began = time.monotonic()
        while not (found := [line for line in self.lines[name] if words in line]):
            if time.monotonic() > began + PATIENCE_S or self.programs[name].exit_code is not None:
                logs = "\n".join(f"--- {each}\n{program.last_words}" for each, program in self.programs.items())
                raise SystemExit(f"{name!r} never said {words!r}.\n{logs}")
            time.sleep(0.2)
        print(f"  after {time.monotonic() - began:.0f} s: {found[0]}", end="", flush=True)

    def kill_and_watch(self, agent, plant, region):
        self.await_line(plant, f"{region}: battery follows a set point")
        self.lines[plant].clear()
        status = Path(f"/proc/{self.programs[agent].process.pid}/status").read_text()
        print(f"kill -9 of the agent of {region}, whose peak memory was", re.search(r"VmHWM:\s*(.*)", status)[1])
        self.programs[agent].process.kill()
        self.await_line(plant, f"{region}: battery is back with its own controller")


def main():
    for port in PORTS:  # It must not reach a program that it has not started.
        socket.create_server(("127.0.0.1", port)).close()
    house, owners = GUIDE.split("## Several owners")
    with tempfile.TemporaryDirectory() as scratch, FeedServer(now=lambda: datetime.now(UTC)) as feeds:
        with Children() as children:
            pi = Pi(Path(scratch), children)
            for file, content, command in PARTS.findall(house):
                if file:
                    url = f'url = "{feeds.url("energy-charts")}"\n' * ("price_feeds" in content)
                    with (pi.home / file).open("a") as opened:
                        opened.write(f"\n{content}{url}")
                elif command:
                    pi.do(command)
            pi.kill_and_watch("mries-edge", pi.find("simulate house"), "house")
            assert feeds.requests, "the aggregator never asked for prices"
        with Children() as pi.children:
            pi.programs.clear()
            for *_, command in PARTS.findall(owners):
                if command:
                    pi.do(command)
            pi.kill_and_watch(pi.find("school --broker"), pi.find("simulate campus"), "school")
    print("The guide works as written.")


if __name__ == "__main__":
    main()
