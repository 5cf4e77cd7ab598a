"""The container guide under Debian's Docker: the image, the compose file, and the tests that need an engine."""

import os
import signal
from pathlib import Path

from guest.install import BASE_IMAGE, BROKER_IMAGE
from guest.plans import await_health, await_new_plan, runs_on
from guest.shell import PROJECT, SUPPLIES, TEST_TOOLS, Failure, guide, output, say, shell, wait_until

USER = "owner"
CLONE = Path("/home", USER, "clone")
CLOUD = "mries-cloud-1"


def inspected(field: str) -> str:
    return output(f"docker inspect --format '{{{{.{field}}}}}' {CLOUD}")


def any_restarted() -> bool:
    return set(output("docker inspect --format '{{.RestartCount}}' $(docker ps --all --quiet)").split()) != {"0"}


def run_compose() -> None:
    shell(guide("containers.md", "Compose"), CLONE, USER)
    boards = [folder for folder in (CLONE / "docker/out").iterdir() if folder.name != "cloud"]
    try:
        await_new_plan(boards, old=())
        if any_restarted():
            raise Failure("A container did not come up at the first attempt.")
        await_health()
        wait_until("Docker finds the aggregator healthy", lambda: inspected("State.Health.Status") == "healthy")
        old = runs_on(boards)
        # `docker kill` would count as a stop by hand.
        os.kill(int(inspected("State.Pid")), signal.SIGTERM)
        say("Sent SIGTERM to the aggregator's container")
        wait_until("Docker restarts it", lambda: inspected("RestartCount") == "1")
        await_new_plan(boards, old)
    except Exception:
        shell("docker compose ps --all; docker compose logs --tail 25", CLONE / "docker")
        raise
    shell("docker compose down", CLONE / "docker")


def run_engine_tests() -> None:
    settings = f"MRIES_TEST_CONTAINER=1 PYTHONPATH={TEST_TOOLS}"
    shell(f"{settings} python3 -m pytest -q tests/sim/test_brokers.py -k container | tee results", CLONE)
    if "skipped" in (CLONE / "results").read_text():
        raise Failure("A test that needs a container engine was skipped.")
    if left := output("docker ps --all --quiet"):
        raise Failure(f"Containers were left behind: {left}")


def carry_out() -> None:
    os.environ.update(
        PATH=f"/opt/mries/bin:{os.environ['PATH']}",
        MRIES_BROKER_IMAGE=BROKER_IMAGE,
        MRIES_CLOUD_FLAGS="--horizon-hours 2",
    )
    shell(f"""
        useradd --create-home --groups docker {USER}
        cp -r {PROJECT} {CLONE}
        chown -R {USER}: {CLONE}
        test -x /opt/mries/bin/mries || pip install --quiet --no-deps {SUPPLIES}/dist/mries-*.whl
        docker build --quiet --build-arg BASE_IMAGE={BASE_IMAGE} -f {CLONE}/docker/Dockerfile -t mries:local {CLONE}
    """)
    say("Built the image")
    run_compose()
    run_engine_tests()
