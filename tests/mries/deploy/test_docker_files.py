"""What can be checked of docker/ without an engine or a running systemd."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from benchmarks.emulation.guest.shell import PROJECT, guide
from cloud_broker.cli import parser as cloud_parser
from edge_agent.casefiles import load_case
from edge_agent.cli import parser as edge_parser
from mries.deploy.split import split_case
from sim.brokers.container import IMAGE, IMAGE_SETTING
from sim.examples import EXAMPLE

DOCKER = Path(__file__).parents[3] / "docker"
PARSERS = {"mries-edge": edge_parser(), "mries-cloud": cloud_parser()}


def parsed(command):
    """Without the user's own flags, which are empty unless set."""
    program, *arguments = shlex.split(re.sub(r"\$\{?MRIES_\w+_FLAGS\S*", "", command))
    return PARSERS[Path(program).name].parse_args(arguments)


def unit_of(program):
    return dict(re.findall(r"(?m)^(\w+)=(.*)$", (DOCKER / "systemd" / f"{program}.service").read_text()))


def test_compose_gives_each_participant_of_a_split_its_own_folder_and_a_valid_command(tmp_path):
    split_case(load_case(EXAMPLE), tmp_path / "deployment", ["broker"])
    services = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
    assert services.pop("broker")["image"] == f"${{{IMAGE_SETTING}:-{IMAGE}}}"
    assert services.keys() == {"cloud", *(folder.name for folder in (tmp_path / "deployment/regions").iterdir())}
    for name, service in services.items():
        arguments = parsed(service["command"])
        assert service["restart"] == "unless-stopped"
        mounts = {Path(target): tmp_path / source for source, target, *_ in (v.split(":") for v in service["volumes"])}
        assert [folder.name for folder in mounts.values()] == [name, name]
        assert (mounts[arguments.folder] / "credentials.json").exists()
        assert mounts[arguments.out].parent.name == "out"


@pytest.mark.parametrize("program", PARSERS)
def test_a_unit_writes_only_to_its_state_directory(program):
    unit = unit_of(program)
    assert parsed(unit["ExecStart"]).out == Path("/var/lib", unit["StateDirectory"])


@pytest.mark.parametrize("program", [*PARSERS, "mries-broker"])
def test_a_unit_comes_back_after_any_exit_and_after_a_reboot(program):
    unit = unit_of(program)
    assert (unit["Restart"], unit["WantedBy"]) == ("always", "multi-user.target")


def test_the_aggregator_keeps_planning_and_only_its_status_is_published_on_loopback():
    services = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
    arguments = parsed(services["cloud"]["command"])
    assert arguments.every == parsed(unit_of("mries-cloud")["ExecStart"]).every == 60
    port = arguments.page.port
    assert [each for service in services.values() for each in service.get("ports", ())] == [f"127.0.0.1:{port}:{port}"]
    assert f":{port}/health" in services["cloud"]["healthcheck"]["test"][-1]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(tmp_path):
    for unit in (DOCKER / "systemd").iterdir():
        # The programs need not be installed where the units expect them.
        (tmp_path / unit.name).write_text(re.sub(r"(?m)^(Exec\w+)=\S+", rf"\1={sys.executable}", unit.read_text()))
    done = subprocess.run(["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "mries" in line]) == (0, [])


def test_the_guides_have_the_commands_that_the_virtual_machine_follows():
    scripts = "".join(path.read_text() for path in (PROJECT / "benchmarks/emulation/guest").glob("*.py"))
    commands = "".join(guide(*section) for section in re.findall(r'guide\("(.+?)", "(.+?)"\)', scripts))
    assert set(re.findall(r" systemd/(\S+)", commands)) == {unit.name for unit in (DOCKER / "systemd").iterdir()}
