"""A request and its reply, as our own code sees them."""

from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple

HTML = "text/html; charset=utf-8"


class Request(NamedTuple):
    method: str
    path: str
    """Decoded, and without the query."""
    headers: Mapping[str, str]
    cookies: Mapping[str, str]
    form: Mapping[str, str]
    peer: str
    """The client's IP address."""


class Reply(NamedTuple):
    code: HTTPStatus
    content_type: str
    body: bytes
    headers: tuple[tuple[str, str], ...] = ()


Answer = Callable[[Request], Awaitable[Reply]]


def plain(code: HTTPStatus, text: str) -> Reply:
    return Reply(code, "text/plain; charset=utf-8", f"{text}\n".encode(errors="replace"))


def redirect(path: str, *headers: tuple[str, str]) -> Reply:
    return plain(HTTPStatus.SEE_OTHER, f"See {path}")._replace(headers=(("Location", path), *headers))
