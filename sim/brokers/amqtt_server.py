"""The embedded broker's process: amqtt on a listening socket inherited from the launcher."""

import asyncio
import logging
import socket
import sys
from functools import partial

from amqtt.broker import Broker


async def serve(listener: socket.socket) -> None:
    broker = Broker(
        {
            "listeners": {"default": {"type": "external"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    accept = partial(broker.stream_connected, listener_name="default")
    async with await asyncio.start_server(accept, sock=listener, backlog=1024) as server:
        await server.serve_forever()


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR)
    asyncio.run(serve(socket.socket(fileno=int(sys.argv[1]))))
