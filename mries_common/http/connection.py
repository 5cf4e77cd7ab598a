"""One client's connection, which carries one request. aiohttp speaks the protocol."""

import asyncio
import asyncio.sslproto
import contextlib
import logging
import socket
import ssl
from http import HTTPStatus
from typing import Any
from urllib.parse import parse_qsl

from aiohttp.web_exceptions import HTTPRequestEntityTooLarge
from aiohttp.web_protocol import RequestHandler
from aiohttp.web_request import BaseRequest
from aiohttp.web_response import Response
from aiohttp.web_server import Server

from mries_common.http.exchange import Answer, Reply, Request, plain

log = logging.getLogger("mries")

LARGEST_FORM_BYTES = 8192
_HEADERS = {"Server": "mries", "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_UNHEARD = logging.Logger("mries.http", logging.CRITICAL + 1)
"""A line for every garbled request would fill a board's journal."""
# asyncio sets 256 kB aside for each TLS connection. This is one TLS record, and more than a request needs.
asyncio.sslproto.SSLProtocol.max_size = 2**14


class Connection(Server):
    def __init__(self, client: socket.socket, peer: str, answer: Answer) -> None:
        options: dict[str, Any] = {"access_log": None, "logger": _UNHEARD, "auto_decompress": False}
        super().__init__(self._handle, handler_cancellation=True, **options)
        self._client, self.peer, self._answer = client, peer, answer
        self.began_s = asyncio.get_running_loop().time()
        self._transport: asyncio.Transport | None = None
        self._closed = asyncio.Event()
        self.waits_for_us = False
        """Its whole request has come, and the reply is being made."""

    async def serve(self, tls: ssl.SSLContext | None) -> None:
        """Until it is closed."""
        with contextlib.suppress(OSError):  # A failed handshake, or a reader who has gone away, is no fault of ours.
            self._transport, _ = await asyncio.get_running_loop().connect_accepted_socket(self, self._client, ssl=tls)
            await self._closed.wait()

    def hang_up(self) -> None:
        if self._transport:
            self._transport.abort()
        else:
            with contextlib.suppress(OSError):
                self._client.shutdown(socket.SHUT_RDWR)

    def connection_lost(self, handler: RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._closed.set()

    async def _handle(self, request: BaseRequest) -> Response:
        reply = await self._reply_to(request)
        headers = [*_HEADERS.items(), ("Content-Type", reply.content_type), *reply.headers]
        response = Response(status=reply.code, body=reply.body, headers=headers)
        response.force_close()
        return response

    async def _reply_to(self, request: BaseRequest) -> Reply:
        try:
            body = await request.clone(client_max_size=LARGEST_FORM_BYTES).read() if request.body_exists else b""
        except HTTPRequestEntityTooLarge:
            return plain(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"A form has at most {LARGEST_FORM_BYTES} bytes.")
        form = dict(parse_qsl(body.decode(errors="replace")))
        self.waits_for_us = True
        try:
            return await self._answer(
                Request(request.method, request.path, request.headers, request.cookies, form, self.peer)
            )
        except Exception:
            log.exception("a page failed")
            return plain(HTTPStatus.INTERNAL_SERVER_ERROR, "The page failed. The program's log says why.")
        finally:
            self.waits_for_us = False
