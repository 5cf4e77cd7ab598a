"""Debian's RabbitMQ and NATS, and Mosquitto with settings of the test's, each on loopback only."""

import contextlib
import os
import shutil
import socket
import threading
import time
from pathlib import Path

from sim.brokers.mosquitto import free_port, open_configuration, start_mosquitto
from sim.children import Children

RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
"""The one on the PATH changes to the system's user and data."""
NATS = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")
START_S = 240


@contextlib.contextmanager
def mosquitto_with(folder, settings):
    port = free_port()
    (folder / "mosquitto.conf").write_text(f"user root\n{open_configuration(port, '127.0.0.1')}{settings}\n")
    with Children() as children:
        start_mosquitto(children, folder / "mosquitto.conf")
        yield port


def _start(children, command, ready):
    started = threading.Event()
    child = children.start(
        "The broker", command, on_line=lambda line: ready in line and started.set(), on_exit=lambda _: started.set()
    )
    assert started.wait(START_S) and child.wait(0) is None, child.last_words


@contextlib.contextmanager
def nats(folder, settings=""):
    """MQTT needs JetStream and a server name."""
    port = free_port()
    (folder / "nats.conf").write_text(
        f'server_name: test\nlisten: "127.0.0.1:-1"\njetstream {{ store_dir: "{folder}" }}\n'
        f'mqtt {{ listen: "127.0.0.1:{port}" }}\n{settings}\n'
    )
    with Children() as children:
        _start(children, [NATS, "-c", str(folder / "nats.conf")], "Server is ready")
        yield port


@contextlib.contextmanager
def rabbitmq(folder):
    """Erlang would start a port mapper on every interface and leave it running, so it gets one of ours."""
    port, mapper_port = free_port(), free_port()
    (folder / "plugins").write_text("[rabbitmq_mqtt].\n")
    (folder / "rabbitmq.conf").write_text(
        f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{port}\nmqtt.tcp_listen_options.nodelay = true\n"
        "distribution.listener.interface = 127.0.0.1\nlog.console = true\nlog.file = false\n"
    )
    environment = {
        "HOME": folder,
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": mapper_port,
        "ERL_AFLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
        "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "+S 1 +sbwt none +sbwtdcpu none +sbwtdio none",
        "RABBITMQ_NODENAME": "test@localhost",
        "RABBITMQ_DIST_PORT": free_port(),
        "RABBITMQ_CONF_ENV_FILE": folder / "none",
        "RABBITMQ_CONFIG_FILE": folder / "rabbitmq.conf",
        "RABBITMQ_ADVANCED_CONFIG_FILE": folder / "none.config",
        "RABBITMQ_ENABLED_PLUGINS_FILE": folder / "plugins",
        "RABBITMQ_MNESIA_BASE": folder / "data",
        "RABBITMQ_LOG_BASE": folder / "log",
    }
    with Children() as children:
        mapper = children.start("epmd", ["epmd", "-address", "127.0.0.1", "-port", str(mapper_port)])
        while not _listens(mapper_port):
            assert mapper.wait(0) is None, mapper.last_words
            time.sleep(0.02)
        settings = [f"{name}={value}" for name, value in environment.items()]
        _start(children, ["env", *settings, str(RABBITMQ)], "Server startup complete")
        yield port


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
