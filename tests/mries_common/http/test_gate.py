"""Who may see a page, and who may change something through it."""

import ipaddress
import socket
import ssl
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from http import HTTPStatus
from http.client import HTTPConnection, HTTPSConnection
from urllib.parse import urlencode

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from typer.testing import CliRunner

from mries.cli import app
from mries_common.errors import InputError
from mries_common.http import gate, login
from mries_common.http.address import listen_address
from mries_common.http.exchange import plain
from mries_common.http.flags import PageSettings
from mries_common.http.gate import Content, serving
from mries_common.http.login import set_password
from tests.services.looping import SetClock

PASSWORD = "correct hörse"
NAMED = {"names": ("board.example.org",)}
"""A page with a name counts as beyond loopback, so these tests need no other interface."""


class HandClock(SetClock):
    def monotonic(self):
        return self.time.timestamp()


class Served:
    def __init__(self, out, stack):
        self.out, self.stack, self.acts, self.cookie, self.tls = out, stack, [], "", None
        self.clock = HandClock(datetime(2026, 3, 10, tzinfo=UTC))

    def start(self, is_private=True, **settings):
        async def page(visitor):
            return f"page {visitor.is_logged_in} {visitor.is_trusted}"

        async def act(form):
            self.acts.append(dict(form))

        def document(path):
            return plain(HTTPStatus.OK, "bill") if path == "/bill" else None

        health = {"/health": lambda request: plain(HTTPStatus.OK, "fine")}
        content = Content("--page", listen_address("0"), page, document, act, health, is_private)
        self.stack.close()
        self.address = self.stack.enter_context(serving(content, PageSettings(self.out, **settings), self.clock))
        return self

    def ask(self, path="/", form=None, source="127.0.0.1", **headers):
        """As a browser on the page itself would. A header of None is left out."""
        kind, options = (HTTPSConnection, {"context": self.tls}) if self.tls else (HTTPConnection, {})
        sent = {"Cookie": self.cookie, "Origin": f"http{'s' * bool(self.tls)}://{self.address}"}
        sent |= {name.replace("_", "-"): value for name, value in headers.items()}
        with closing(kind(*self.address, timeout=60, source_address=(source, 0), **options)) as connection:
            method, body = ("GET", None) if form is None else ("POST", urlencode(form))
            connection.request(method, path, body, {name: value for name, value in sent.items() if value})
            self.reply = connection.getresponse()
            self.cookie = self.reply.getheader("Set-Cookie", self.cookie).partition(";")[0]
            text = self.reply.read().decode().strip()
            return self.reply.status, self.reply.getheader("Location", text)

    def log_in(self, password=PASSWORD, **options):
        return self.ask("/login", {"password": password}, **options)[0]


@pytest.fixture
def served(tmp_path, monkeypatch):
    monkeypatch.setattr(login, "ITERATIONS", 10)
    set_password(tmp_path, PASSWORD)
    with ExitStack() as stack:
        yield Served(tmp_path, stack)


def test_on_loopback_anyone_may_look_and_only_a_login_may_change(served):
    assert served.start().ask() == (200, "page False True") and served.ask("/bill") == (200, "bill")
    assert served.ask("/command", {"a": "1"})[0] == 403
    assert served.log_in("wrong") == 403 and served.ask("/command", {"a": "2"})[0] == 403
    assert served.log_in() == 303 and "HttpOnly; SameSite=Strict" in served.reply.getheader("Set-Cookie")
    assert served.ask("/command", {"a": "3"}) == (303, "/") and served.ask("/command?a=4")[0] == 404
    assert served.ask() == (200, "page True True")
    assert "frame-ancestors 'none'" in served.reply.getheader("Content-Security-Policy")
    served.ask("/logout", {})
    assert served.ask("/command", {"a": "5"})[0] == 403 and served.acts == [{"a": "3"}]


@pytest.mark.parametrize("password", ["set", "missing", "damaged"])
def test_beyond_loopback_a_private_page_shows_nothing_without_a_login(served, password):
    if password == "damaged":
        (served.out / login.PASSWORD_FILE).write_text("{")
    elif password == "missing":
        (served.out / login.PASSWORD_FILE).unlink()
    served.start(**NAMED)
    assert served.ask() == served.ask("/bill") == (303, "/login")
    assert "mries password" in served.ask("/login")[1]
    served.log_in()
    assert served.ask() == ((200, "page True True") if password == "set" else (303, "/login"))


def test_every_address_but_loopback_counts_as_beyond_it():
    assert all(map(gate._is_loopback, ("127.0.0.1", "::1", "localhost")))
    assert not any(map(gate._is_loopback, ("0.0.0.0", "::", "192.0.2.1", "board.example.org")))


def test_a_visitor_who_comes_through_a_proxy_is_not_local(served):
    assert served.start().ask(X_Forwarded_For="192.0.2.1") == (303, "/login")


def test_a_page_that_is_not_private_is_open_but_for_its_documents_until_it_has_a_password(served):
    assert served.start(is_private=False, **NAMED).ask() == (303, "/login")
    assert served.ask("/health") == (200, "fine")
    (served.out / login.PASSWORD_FILE).unlink()
    assert served.ask() == (200, "page False False") and served.ask("/bill")[0] == 404


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Origin": None},
        {"Sec_Fetch_Site": "same-site"},
    ],
)
def test_a_form_from_another_site_is_refused_even_with_a_login(served, headers):
    assert served.start().log_in(**headers) == 403 and not served.cookie
    served.log_in()
    assert [served.ask(path, {}, **headers)[0] for path in ("/command", "/logout")] == [403, 403]
    assert served.ask() == (200, "page True True") and not served.acts


def test_a_foreign_host_name_gets_no_page_but_monitoring_may_use_any(served):
    served.start(**NAMED).log_in()
    for host in ("elsewhere.example", "localhost.elsewhere.example", "127.0.0.1.elsewhere.example", "[", ":80"):
        assert served.ask(Host=host)[0] == served.ask("/command", {}, Host=host, Origin=f"http://{host}")[0] == 421
    for host in ("Board.example.org:443", "localhost:1", "[::1]:1", "192.0.2.1", socket.gethostname()):
        assert served.ask(Host=host)[0] == 200
    assert served.ask("/health", Host="elsewhere.example") == (200, "fine") and not served.acts


def test_guesses_are_limited_for_each_client_and_then_allowed_again(served):
    served.start()
    assert [served.log_in("wrong") for _ in range(6)] == [403] * 5 + [429]
    assert served.log_in() == 429 and not served.cookie
    assert served.log_in(source="127.0.0.2") == 303
    served.clock.time += timedelta(minutes=15)
    assert served.log_in() == 303


def test_guesses_from_many_addresses_are_limited_together(served):
    guesses = login.Guesses(served.clock)
    assert [guesses.wait_s(f"192.0.2.{number}") for number in range(31)] == [0] * 30 + [900]


def test_a_login_outlasts_a_restart_but_not_a_month_or_a_new_password(served):
    served.start().log_in()
    assert served.start().ask()[1] == "page True True"
    stored = "".join(path.read_text() for path in served.out.iterdir())
    assert served.cookie.partition("=")[2] not in stored and "correct" not in stored
    assert {path.stat().st_mode & 0o777 for path in served.out.iterdir()} == {0o600}
    served.clock.time += timedelta(days=31)
    assert served.ask()[1] == "page False True"
    served.log_in()
    set_password(served.out, PASSWORD)
    assert served.ask()[1] == "page False True"


def test_the_command_sets_the_password_of_a_running_page(served):
    served.start()
    assert CliRunner().invoke(app, ["password", str(served.out)], input="another one\n").exit_code == 0
    assert (served.log_in(), served.log_in("another one")) == (403, 303)
    for out, text, words in ((served.out, "short", "10 to 200"), (served.out / "none", PASSWORD, "not a folder")):
        assert words in str(CliRunner().invoke(app, ["password", str(out)], input=text).exception)


def test_it_serves_by_tls_and_names_a_bad_certificate(served):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=board")
    times = datetime(2000, 1, 1), datetime(2999, 1, 1)
    own = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *times).add_extension(own, critical=False)
    pem, files = serialization.Encoding.PEM, {"certificate": served.out / "page.crt", "key": served.out / "page.key"}
    files["certificate"].write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    files["key"].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    with pytest.raises(InputError, match=r"page\.crt: no certificate with its key"):
        served.start(certificate=files["certificate"])
    with pytest.raises(OSError):
        served.start(**files).ask()
    served.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    served.tls.load_verify_locations(files["certificate"])
    assert served.log_in() == 303 and served.reply.getheader("Set-Cookie").endswith("; Secure")
    assert served.ask() == (200, "page True True")
    assert served.ask("/command", {}, Origin=f"http://{served.address}")[0] == 403
