"""The first boot. Later trials begin from the disk that it leaves."""

from guest.shell import PROJECT, SUPPLIES, shell

BASE_IMAGE, BROKER_IMAGE = "local/python", "local/mosquitto"


def carry_out() -> None:
    shell(f"""
        docker import {SUPPLIES}/python.tar {BASE_IMAGE}
        docker import --change 'CMD ["/usr/sbin/mosquitto", "-c", "/mosquitto/config/mosquitto.conf"]' \\
            {SUPPLIES}/broker.tar {BROKER_IMAGE}
        docker build --build-arg BASE_IMAGE={BASE_IMAGE} -f {PROJECT}/docker/Dockerfile -t first-build {PROJECT}
        systemctl disable docker.service containerd.service    # It then starts when asked, and not at every boot.
        systemctl stop docker.service
        sync
    """)
