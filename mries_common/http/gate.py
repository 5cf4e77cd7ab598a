"""What stands between a browser and a program's page: the checks of each request, and the login."""

import asyncio
import ipaddress
import logging
import math
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import urlsplit

from mries_common.clock import Clock
from mries_common.errors import InputError
from mries_common.http.address import ListenAddress
from mries_common.http.exchange import HTML, Reply, Request, plain, redirect
from mries_common.http.flags import OFF, PageSettings
from mries_common.http.login import SESSION, Guesses, Password, Sessions, load_password
from mries_common.http.server import CannotListen, listening
from mries_common.pages.live import Visitor, login_page
from mries_common.pages.words import count

log = logging.getLogger("mries")

FRESH_S = 1.0
"""All visitors share one drawing of the page for this long, in real time."""
_SAFE_HEADERS = (
    ("Content-Security-Policy", "frame-ancestors 'none'"),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("Referrer-Policy", "same-origin"),
)
_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


@dataclass(frozen=True)
class Content:
    """What a program serves. All of it is called in the server's thread."""

    flag: str
    default: ListenAddress
    page: Callable[[Visitor], Awaitable[str]]
    document: Callable[[str], Reply | None] = lambda path: None
    """By its path. Only a trusted visitor gets one."""
    act: Callable[[Mapping[str, str]], Awaitable[None]] | None = None
    """Carries out a form of a visitor who is logged in. InputError if it is refused."""
    for_programs: Mapping[str, Callable[[Request], Reply]] = field(default_factory=dict)
    """By path. These need no login, and answer to any host name."""
    is_private: bool = True
    """If not, and while there is no password, the page is also shown to visitors who are not trusted."""


@contextmanager
def serving(content: Content, settings: PageSettings, clock: Clock) -> Iterator[ListenAddress | None]:
    """Yields where it listens, or None if it does not."""
    if settings.address == OFF:
        yield None
        return
    wanted, found, tls = settings.address or content.default, None, _tls(settings)
    is_local = _is_loopback(wanted.host) and not settings.names
    with ExitStack() as stack:
        try:
            found = stack.enter_context(listening(wanted, _Gate(content, settings, is_local, clock).answer, tls))
            log.info("status at http%s://%s/", "s" * bool(tls), found)
        except CannotListen as error:
            problem = f"cannot serve the page at {wanted} ({error})."
            if settings.address:
                remedy = "Choose a free port, and an address of this machine."
                raise InputError(f"{content.flag}: {problem} {remedy}") from None
            log.warning("%s Planning goes on. Choose another port with %s.", problem, content.flag)
        if found and content.is_private and not (tls or _is_loopback(wanted.host)):
            log.warning("the page and its password cross the network unencrypted. --page-cert turns on HTTPS.")
        yield found


class _Gate:
    def __init__(self, content: Content, settings: PageSettings, is_local: bool, clock: Clock) -> None:
        self._content, self._settings, self._is_local, self._clock = content, settings, is_local, clock
        own = socket.gethostname().lower()
        listened = settings.address.host.lower() if isinstance(settings.address, ListenAddress) else "localhost"
        self._names = {"localhost", listened, *settings.names, *(() if is_local else (own, f"{own}.local"))}
        self._sessions, self._guesses = Sessions(settings.out, clock), Guesses(clock)
        self._drawn: dict[Visitor, tuple[float, str]] = {}
        self._drawing, self._hashing = asyncio.Lock(), asyncio.Lock()

    async def answer(self, request: Request) -> Reply:
        if request.method not in ("GET", "HEAD", "POST"):
            return plain(HTTPStatus.NOT_IMPLEMENTED, "Use GET, HEAD or POST.")
        if request.method != "POST" and request.path in self._content.for_programs:
            return self._content.for_programs[request.path](request)
        reply = self._refusal(request) or await self._admitted(request)
        return reply._replace(headers=reply.headers + _SAFE_HEADERS)

    def _refusal(self, request: Request) -> Reply | None:
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin", "")
        # A stranger's site can point its own name at this machine, and the browser would then let it read the page.
        if (name := _name_in(host)) not in self._names and _ip_address(name) is None:
            remedy = "Open it by its IP address, or start the program with --page-name and this name."
            return plain(HTTPStatus.MISDIRECTED_REQUEST, f"This page does not answer to that host name. {remedy}")
        # Browsers set these two headers themselves, and no script can change them.
        is_own = origin.partition("://")[2].lower() == host.lower() and origin.startswith(self._schemes)
        if request.method == "POST" and not (is_own and request.headers.get("Sec-Fetch-Site") in (None, "same-origin")):
            return plain(HTTPStatus.FORBIDDEN, "Refused: this request did not come from the page itself.")
        return None

    @property
    def _schemes(self) -> tuple[str, ...]:
        """A proxy may add TLS, but nothing takes it away."""
        return ("https://",) if self._settings.certificate else ("https://", "http://")

    async def _admitted(self, request: Request) -> Reply:
        content, is_post, trouble = self._content, request.method == "POST", ""
        try:
            password = load_password(self._settings.out)
        except InputError:
            password, trouble = None, "The stored password cannot be read."
        token = request.cookies.get(_cookie_name(password), "") if password else ""
        is_logged_in = password is not None and self._sessions.holds(token, password)
        is_local = self._is_local and not any(header in request.headers for header in _PROXY_HEADERS)
        visitor = Visitor(is_logged_in, is_trusted=is_logged_in or is_local)
        if request.path == "/login":
            return await self._log_in(request, password) if is_post and password else _login(password, trouble)
        if is_post and request.path == "/logout":
            if password:
                self._sessions.end(token, password)
            return redirect("/")
        if is_post:
            return await self._act(request, visitor)
        if not visitor.is_trusted and (content.is_private or password or trouble):
            return redirect("/login")
        if request.path == "/":
            return Reply(HTTPStatus.OK, HTML, (await self._page(visitor)).encode(errors="replace"))
        document = content.document(request.path) if visitor.is_trusted else None
        return document or plain(HTTPStatus.NOT_FOUND, f"Try {', '.join(('/', *content.for_programs))}")

    async def _page(self, visitor: Visitor) -> str:
        async with self._drawing:
            drawn_at, page = self._drawn.get(visitor, (-math.inf, ""))
            if self._clock.stopwatch() - drawn_at >= FRESH_S:
                page = await self._content.page(visitor)
                self._drawn[visitor] = self._clock.stopwatch(), page
            return page

    async def _act(self, request: Request, visitor: Visitor) -> Reply:
        if request.path != "/command" or self._content.act is None:
            return plain(HTTPStatus.NOT_FOUND, "There is no such form.")
        if not visitor.is_logged_in:
            return plain(HTTPStatus.FORBIDDEN, "Nothing was changed. Log in first.")
        async with self._drawing:
            self._drawn.clear()
            try:
                await self._content.act(request.form)
            except InputError as error:
                return plain(HTTPStatus.BAD_REQUEST, f"Nothing was changed: {error}")
        return redirect("/")

    async def _log_in(self, request: Request, password: Password) -> Reply:
        if wait_s := self._guesses.wait_s(request.peer):
            problem = f"Too many wrong passwords. Try again in {count(math.ceil(wait_s / 60), 'minute')}."
            return _login(password, problem)._replace(code=HTTPStatus.TOO_MANY_REQUESTS)
        async with self._hashing:
            is_right = await asyncio.to_thread(password.matches, request.form.get("password", ""))
        log.log(logging.INFO if is_right else logging.WARNING, "%s from %s", _OUTCOMES[is_right], request.peer)
        if not is_right:
            return _login(password, "That password is wrong.")._replace(code=HTTPStatus.FORBIDDEN)
        self._guesses.forgive(request.peer)
        cookie = f"{_cookie_name(password)}={self._sessions.begin(password)}; Max-Age={SESSION.total_seconds():.0f}"
        secure = "; Secure" * request.headers["Origin"].startswith("https:")
        return redirect("/", ("Set-Cookie", f"{cookie}; Path=/; HttpOnly; SameSite=Strict{secure}"))


_OUTCOMES = {True: "a login to the page", False: "a wrong password for the page"}


def _login(password: Password | None, problem: str) -> Reply:
    return Reply(HTTPStatus.OK, HTML, login_page(has_password=password is not None, problem=problem).encode())


def _cookie_name(password: Password) -> str:
    """Browsers share cookies among the ports of one host."""
    return f"mries-{password.salt[:8]}"


def _name_in(host: str) -> str:
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


def _ip_address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    return address.is_loopback if (address := _ip_address(name)) else name == "localhost"


def _tls(settings: PageSettings) -> ssl.SSLContext | None:
    if settings.certificate is None:
        if settings.key:
            raise InputError("--page-key needs --page-cert.")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        # Without a password, OpenSSL would ask a service's terminal for one.
        context.load_cert_chain(settings.certificate, settings.key, password="")
    except OSError as error:
        files = " and ".join(map(str, filter(None, (settings.certificate, settings.key))))
        cause = "no certificate with its key" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"--page-cert: {files}: {cause}. Give both in PEM, the key with no passphrase.") from None
    return context
