"""Released agents work with today's aggregator, and all that the release stored opens today."""

import json
import shutil
import signal
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

import mries
from sim.brokers.embedded import start_embedded
from sim.brokers.mosquitto import find_mosquitto, free_port, start_mosquitto
from sim.children import Children
from tests.builders import two_hubs
from tests.promises.versions import PATIENCE_S, TODAY

REGIONS = ("north", "south")
WRITES_A_CASE = """
import sys
from sim import api
from tests.builders import two_hubs
api.save(two_hubs(), sys.argv[1])
"""
DIES_AFTER_ROUND_3 = """
import os, signal
from cloud_broker.cli import main
from cloud_broker.service.journal import Journal
add_round = Journal.add_round
def dying(self, stored):
    add_round(self, stored)
    if stored.record.round == 3:
        os.kill(os.getpid(), signal.SIGKILL)
Journal.add_round = dying
main()
"""


@dataclass(frozen=True)
class Site:
    """A case and its split. The broker has the split's TLS and ACL where Mosquitto is installed."""

    case: Path
    split: Path
    port: int

    @contextmanager
    def started(self, out, cloud, agents, cloud_program=("-m", "cloud_broker.cli")):
        with Children() as children:
            if find_mosquitto():
                start_mosquitto(children, self.split / "broker/mosquitto.conf")
            else:
                start_embedded(children, port=self.port)
            url = f"{'mqtts' if find_mosquitto() else 'mqtt'}://127.0.0.1:{self.port}"

            def start(version, program, folder, *flags):
                arguments = [self.split / folder, "--broker", url, "--out", out / Path(folder).name, *flags]
                return children.start(folder, version.command(*program, *arguments), on_line=said.append)

            said = []
            edges = [
                start(version, ("-m", "edge_agent.cli"), f"regions/{region}", "--once")
                for region, version in zip(REGIONS, agents, strict=True)
            ]
            yield [start(cloud, cloud_program, "cloud"), *edges], said

    def run(self, out, cloud, agents):
        """Returns all that the programs printed."""
        with self.started(out, cloud, agents) as (programs, said):
            for program in programs:
                assert program.wait(PATIENCE_S) == 0, "".join(said)
        return "".join(said)

    def collect(self, version, out):
        run = out.with_name(f"{out.name}-run")
        version.mries("collect", self.case, *(out / name for name in ("cloud", *REGIONS)), "--out", run)
        return run


@pytest.fixture(scope="module")
def site(released, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    site = Site(folder / "case", folder / "split", free_port())
    released.python("-c", WRITES_A_CASE, site.case)
    released.mries("split", site.case, "--out", site.split, "--port", site.port)
    return site


@pytest.fixture(scope="module")
def finished(released, site):
    """The `--out` folders of a run of released programs."""
    out = site.split.with_name("finished")
    site.run(out, released, [released, released])
    return out


@pytest.fixture(scope="module")
def released_run(released, site, finished):
    return site.collect(released, finished)


@pytest.fixture(scope="module")
def released_cost(released_run):
    return stored(released_run / "summary.json")["cost"]["total"]


def stored(path):
    return json.loads(path.read_text())


def assert_verified(site, out, released_cost):
    result = mries.load_result(site.collect(TODAY, out))
    assert result.summary.verification.passed
    assert result.cost == pytest.approx(released_cost, rel=1e-3)


def assert_kept(before, after, path="summary"):
    """Every stored value is still there. Keys may have been added."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert_kept(value, after[key], f"{path}.{key}")
    elif isinstance(before, list):
        for index, pair in enumerate(zip(before, after, strict=True)):
            assert_kept(*pair, f"{path}.{index}")
    else:
        assert after == before, path


@pytest.mark.parametrize("upgraded", [(), ("north",), ("south",)], ids=["none", "north", "south"])
def test_released_agents_finish_a_run_of_todays_aggregator(released, site, released_cost, upgraded, tmp_path):
    site.run(tmp_path / "out", TODAY, [TODAY if region in upgraded else released for region in REGIONS])
    assert_verified(site, tmp_path / "out", released_cost)


def test_a_released_case_opens_whole(site):
    assert mries.load(site.case) == two_hubs()


def test_a_released_run_folder_opens_whole(site, released_run, tmp_path):
    run = shutil.copytree(released_run, tmp_path / "run")
    result = mries.load_result(run)
    assert_kept(stored(run / "summary.json"), result.summary.model_dump(mode="json"))
    assert len(result.schedule()["value"]) == len((run / "schedule.csv").read_text().splitlines()) - 1
    assert len(result.rounds()["round"]) == result.summary.rounds
    TODAY.mries("verify", site.case, run)
    (run / "report.html").unlink()
    TODAY.mries("report", run)
    assert f"{result.cost:,.2f}" in (run / "report.html").read_text(encoding="utf-8")


def test_a_finished_runs_outputs_are_collected_and_their_checkpoints_serve_the_next(
    site, finished, released_cost, tmp_path
):
    out = shutil.copytree(finished, tmp_path / "out")
    assert_verified(site, out, released_cost)
    assert "damaged" not in site.run(out, TODAY, [TODAY, TODAY])
    assert stored(out / "cloud/record.json")["run"] != stored(finished / "cloud/record.json")["run"]
    assert_verified(site, out, released_cost)


def test_checkpoints_cut_off_in_mid_run_lead_to_a_verified_schedule(released, site, released_cost, tmp_path):
    out = tmp_path / "out"
    with site.started(out, released, [released, released], ("-c", DIES_AFTER_ROUND_3)) as ((cloud, *agents), said):
        assert cloud.wait(PATIENCE_S) == -signal.SIGKILL, "".join(said)
        for agent in agents:
            agent.process.kill()
    assert all((out / region / "checkpoint.npz").exists() for region in REGIONS)
    said = site.run(out, TODAY, [TODAY, TODAY])
    assert "damaged" not in said
    # A method that has changed gives other orders, and then says so and plans anew.
    assert "resumed after round 3" in said or "gives other orders" in said, said
    assert_verified(site, out, released_cost)


def test_a_released_agent_is_told_that_it_cannot_follow_the_loop(released, site, tmp_path):
    program = ("-c", "import sys; sys.argv += ['--every', '0.05']; from cloud_broker.cli import main; main()")
    with site.started(tmp_path / "out", TODAY, [released, TODAY], program) as ((cloud, old, _), said):
        assert old.wait(PATIENCE_S) == 2, "".join(said)
        deadline = time.monotonic() + PATIENCE_S
        while "north runs a release of mries that cannot follow --every" not in "".join(said):
            assert time.monotonic() < deadline and cloud.process.poll() is None, "".join(said)
            time.sleep(0.05)
    assert "Install the same release of mries on both" in "".join(said)
