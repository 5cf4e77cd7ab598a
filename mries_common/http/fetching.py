"""Ask a web service for a document. An address may hold a token or a position, so no error here shows one."""

import ipaddress
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

from mries_common.clock import Clock
from mries_common.errors import UnreachableError

TIME_LIMIT_S = 60.0
MAX_BYTES = 8 * 2**20
_LONGEST_WAIT_S = 86_400.0


class ServiceUnavailable(UnreachableError):
    """The service is down, busy or out of reach, and may answer later."""

    def __init__(self, text: str, wait_s: float = 0.0) -> None:
        super().__init__(text)
        self.wait_s = wait_s
        """How long it wants to be left alone."""


class Answer(NamedTuple):
    status: int
    text: str


async def fetch(service: str, url: str, query: Mapping[str, str], clock: Clock, ban_s: float) -> Answer:
    """Any answer but an outage or a rate limit. `ban_s` is the wait after a limit that names none.

    Redirects are not followed, so that only the configured host is ever contacted.
    """
    try:
        async with clock.timeout(TIME_LIMIT_S):
            answer, retry_after = await clock.in_thread(
                lambda: _get(f"{url}?{urlencode(query)}" if query else url, clock)
            )
    except (OSError, HTTPException, ValueError) as error:
        raise ServiceUnavailable(f"{service} cannot be reached ({_cause(error)})") from None
    if answer.status == 429:
        wait_s = _wait_s(retry_after, clock) or ban_s
        raise ServiceUnavailable(f"{service} limits our requests (HTTP 429), and wants {wait_s:.0f} s of rest", wait_s)
    if answer.status >= 500 or answer.status == 408:
        raise ServiceUnavailable(f"{service} is out of service (HTTP {answer.status})", _wait_s(retry_after, clock))
    return answer


def without(secret: str, text: str) -> str:
    """A service may quote the request in its answer."""
    for form in (secret, urlencode({"": secret})[1:]) if secret else ():
        text = text.replace(form, "***")
    return text


def _get(url: str, clock: Clock) -> tuple[Answer, str]:
    opener = urllib.request.OpenerDirector()
    opener.add_handler(urllib.request.ProxyHandler({} if _is_loopback(url) else None))
    opener.add_handler(urllib.request.HTTPSHandler() if url.startswith("https") else urllib.request.HTTPHandler())
    opener.add_handler(urllib.request.UnknownHandler())
    opener.addheaders = [("User-Agent", "mries")]
    began, body = clock.stopwatch(), bytearray()
    with opener.open(url, timeout=TIME_LIMIT_S) as response:
        while block := response.read1(2**16):
            body += block
            if len(body) > MAX_BYTES:
                raise OSError(0, f"its answer is over {MAX_BYTES // 2**20} MB")
            if clock.stopwatch() - began > TIME_LIMIT_S:
                raise TimeoutError
        if response.length:
            raise OSError(0, "its answer was cut short")
        return Answer(response.status, body.decode("utf-8-sig", "replace")), response.headers.get("Retry-After", "")


def _is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _cause(error: Exception) -> str:
    """Never the error's own text, which may quote the address."""
    cause = reason if isinstance(reason := getattr(error, "reason", None), Exception) else error
    if isinstance(cause, TimeoutError):
        return f"no answer in {TIME_LIMIT_S:g} s"
    return getattr(cause, "strerror", None) or type(cause).__name__


def _wait_s(retry_after: str, clock: Clock) -> float:
    """The header gives seconds, or a date."""
    with suppress(ValueError, OverflowError):
        if retry_after.strip().isdecimal():
            return min(float(retry_after), _LONGEST_WAIT_S)
        moment = parsedate_to_datetime(retry_after)
        return min(max(clock.seconds_until(moment.replace(tzinfo=moment.tzinfo or UTC)), 0.0), _LONGEST_WAIT_S)
    return 0.0
