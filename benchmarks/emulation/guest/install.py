"""The first boot. Later trials begin from the disk that it leaves."""

from guest.shell import PROJECT, SUPPLIES, say, shell

BASE_IMAGE, BROKER_IMAGE = "local/python", "local/mosquitto"
TEST_TOOLS = "/opt/test-tools"


def carry_out() -> None:
    say("Installing the dependencies from wheels")
    shell(f"""
        python3 -m venv /opt/mries
        /opt/mries/bin/pip install --quiet --only-binary :all: {SUPPLIES}/dist/mries-*.whl
        /opt/mries/bin/pip uninstall --quiet --yes mries
        /opt/mries/bin/pip install --quiet --target {TEST_TOOLS} pytest testcontainers
    """)
    say("Making the base images, and building on one")
    shell(f"""
        docker import {SUPPLIES}/python.tar {BASE_IMAGE}
        docker import --change 'CMD ["/usr/sbin/mosquitto", "-c", "/mosquitto/config/mosquitto.conf"]' \\
            {SUPPLIES}/broker.tar {BROKER_IMAGE}
        docker build --build-arg BASE_IMAGE={BASE_IMAGE} -f {PROJECT}/docker/Dockerfile -t first-build {PROJECT}
    """)
    # Docker then starts when it is first asked, and not at every boot.
    shell("systemctl disable docker.service containerd.service && systemctl stop docker.service && sync")
