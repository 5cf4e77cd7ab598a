"""The embedded broker: amqtt, in a process of its own so that it never waits for the launcher."""

import socket
from collections.abc import Callable

from sim.children import Child, Children, python_module


def start_embedded(
    children: Children, on_exit: Callable[[Child], None] | None = None, port: int = 0
) -> tuple[Child, int]:
    """We open the port and hand it over, so clients may connect at once and queue while amqtt loads."""
    with socket.create_server(("127.0.0.1", port), backlog=1024) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        command = python_module("sim.brokers.amqtt_server", listener.fileno())
        child = children.start("The embedded broker", command, on_exit=on_exit, pass_fds=[listener.fileno()])
        return child, listener.getsockname()[1]
