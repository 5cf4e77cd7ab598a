"""Serve HTTP from a thread with its own event loop, in real time.

So a program is heard from while it computes, and no client can hold up the program's own loop or its clock.
"""

import asyncio
import gc
import socket
import ssl
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from mries_common.http.address import ListenAddress
from mries_common.http.exchange import Answer

if TYPE_CHECKING:
    from mries_common.http.connection import Connection

Result = TypeVar("Result")

REQUEST_LIMIT_S = 10.0
"""Real seconds from a connection's start to the end of its reply."""
MAX_CONNECTIONS = 32
GRACE_S = 1.0
"""No connection makes way for another sooner."""
_REST_PER_WORK, _LONGEST_REST_S = 4.0, 0.5
"""Python runs one thread at a time, so a flood of clients may have only a fifth of it."""
_WORTH_COLLECTING, _MOST_UNCOLLECTED = 8, 64
"""Connections leave cycles of objects, and the programs collect garbage rarely. A full collection would hold up the
set points. A quick one finds them all only while no connection is open, so after the most, all must end."""


class CannotListen(Exception):
    """Its text is the system's reason."""


@contextmanager
def listening(address: ListenAddress, answer: Answer, tls: ssl.SSLContext | None = None) -> Iterator[ListenAddress]:
    """Serve while the block lasts. Yields the address, with the port that was chosen for 0. Raises CannotListen."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    both = address.host == "::" and socket.has_dualstack_ipv6()
    try:
        listener = socket.create_server(address, family=family, backlog=4 * MAX_CONNECTIONS, dualstack_ipv6=both)
    except (OSError, TypeError) as error:  # TypeError is for a host that cannot be encoded.
        raise CannotListen(str(getattr(error, "strerror", error)).partition(" (while")[0]) from None
    listener.setblocking(False)
    stopped: Future[None] = Future()
    thread = threading.Thread(target=asyncio.run, args=[_serve(listener, answer, tls, stopped)], daemon=True)
    with listener:
        thread.start()
        try:
            yield ListenAddress(*listener.getsockname()[:2])
        finally:
            stopped.set_result(None)
            thread.join()


async def on_loop(loop: asyncio.AbstractEventLoop, work: Callable[[], Result]) -> Result:
    """For an answer that needs what belongs to the program's own event loop."""
    result: Future[Result] = Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)

    loop.call_soon_threadsafe(run)
    return await asyncio.wrap_future(result)


async def _serve(listener: socket.socket, answer: Answer, tls: ssl.SSLContext | None, stopped: Future[None]) -> None:
    clients: dict[asyncio.Task[None], Connection] = {}
    accepting = asyncio.create_task(_accept(listener, answer, tls, clients))
    await asyncio.wrap_future(stopped)
    accepting.cancel()
    for connection in clients.values():
        connection.hang_up()
    await asyncio.wait([accepting, *clients])


async def _accept(
    listener: socket.socket, answer: Answer, tls: ssl.SSLContext | None, clients: "dict[asyncio.Task[None], Connection]"
) -> None:
    """`clients` are the open connections, oldest first."""
    loop, worked_s, uncollected = asyncio.get_running_loop(), time.thread_time(), 0
    while True:
        try:
            client, peer = await loop.sock_accept(listener)
        except OSError:  # The client has left already, or the process is out of files.
            await asyncio.sleep(_LONGEST_REST_S)
            continue
        # Only now, so that a page which nobody opens costs neither time nor memory.
        from mries_common.http.connection import Connection

        if not clients and uncollected >= _WORTH_COLLECTING:
            gc.collect(1)
            uncollected = 0
        uncollected += 1
        newcomer = Connection(client, peer[0], answer)
        task = asyncio.create_task(_serve_in_time(newcomer, tls))
        clients[task] = newcomer
        task.add_done_callback(clients.pop)
        # Refusing the newcomer would let slow clients shut a health check out.
        await _thin_out(clients, MAX_CONNECTIONS if uncollected < _MOST_UNCOLLECTED else 0)
        before_s, worked_s = worked_s, time.thread_time()
        await asyncio.sleep(min(_REST_PER_WORK * (worked_s - before_s), _LONGEST_REST_S))


async def _thin_out(clients: "dict[asyncio.Task[None], Connection]", most: int) -> None:
    """Of those that do not wait for a reply, the oldest of the peer that holds the most is the first to go."""
    while len(clients) > most:
        held, latest_s = Counter(each.peer for each in clients.values()), asyncio.get_running_loop().time() - GRACE_S
        idle = (each for each in clients.values() if not each.waits_for_us)
        if (slow := max(idle, key=lambda each: held[each.peer], default=None)) and slow.began_s <= latest_s:
            slow.hang_up()
        await asyncio.wait(clients, timeout=GRACE_S / 20, return_when=asyncio.FIRST_COMPLETED)


async def _serve_in_time(connection: "Connection", tls: ssl.SSLContext | None) -> None:
    limit = asyncio.get_running_loop().call_later(REQUEST_LIMIT_S, connection.hang_up)
    try:
        await connection.serve(tls)
    finally:
        limit.cancel()
