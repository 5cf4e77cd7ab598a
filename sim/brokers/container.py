"""Mosquitto in a container, through testcontainers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from messages.errors import InputError, UnreachableError
from sim.brokers.mosquitto import START_TIMEOUT_S, open_configuration

IMAGE = "eclipse-mosquitto:2.0.22"
_PORT = 1883
_ALTERNATIVES = "These need no container: --broker embedded, --broker mosquitto, or --broker mqtt://HOST:PORT."


@contextmanager
def mosquitto_container(folder: Path) -> Iterator[int]:
    """Run the pinned image with our configuration, and yield its port on the host's loopback."""
    try:
        from docker.errors import DockerException
        from testcontainers.core.container import DockerContainer
        from testcontainers.core.wait_strategies import LogMessageWaitStrategy
    except ImportError:
        raise InputError(
            f"--broker container needs the `container` extra: in the project's folder, run "
            f'pip install ".[container]". {_ALTERNATIVES}'
        ) from None

    configuration = folder / "mosquitto.conf"
    configuration.write_text(open_configuration(_PORT, "0.0.0.0"))
    configuration.chmod(0o644)
    try:
        container = DockerContainer(IMAGE)
    except (DockerException, OSError) as error:
        raise UnreachableError(
            f"No container engine answers. Start Docker or Podman, or point DOCKER_HOST at one. {_ALTERNATIVES}\n"
            f"The client said: {error}"
        ) from None
    container.with_volume_mapping(str(configuration), "/mosquitto/config/mosquitto.conf")
    container.waiting_for(
        LogMessageWaitStrategy(r"mosquitto version \S+ running").with_startup_timeout(int(START_TIMEOUT_S))
    )
    # `with_bind_ports` takes no address, and would open a broker without logins on every interface.
    container.ports[str(_PORT)] = ("127.0.0.1", None)
    with ExitStack() as stack:
        stack.callback(container.stop)
        try:
            port = int(container.start().get_exposed_port(_PORT))
        except (DockerException, OSError, RuntimeError) as error:
            raise UnreachableError(f"The container {IMAGE} did not start: {error}\n{_ALTERNATIVES}") from None
        yield port
