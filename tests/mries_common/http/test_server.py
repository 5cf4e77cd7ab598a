"""No client can keep a connection, or shut another out."""

import select
import socket
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from http import HTTPStatus
from http.client import HTTPConnection

import pytest

from mries_common.http.address import listen_address
from mries_common.http.connection import Connection
from mries_common.http.exchange import plain
from mries_common.http.server import listening


async def answer(request):
    if request.path == "/broken":
        raise KeyError("a secret")
    return plain(HTTPStatus.OK, request.form.get("word", "hello"))


@pytest.fixture
def address():
    with listening(listen_address("0"), answer) as found:
        yield found


def ask(address, path="/", method="GET", body=None):
    connection = HTTPConnection(*address, timeout=60)
    try:
        connection.request(method, path, body)
        reply = connection.getresponse()
        return reply.status, reply.read().decode().strip()
    finally:
        connection.close()


def slow_client(address, start=b"GET / HTTP/1.0\r\nX-Slow: "):
    client = socket.create_connection(address, timeout=60)
    client.sendall(start)
    return client


def is_cut_off(client, wait_s):
    return bool(select.select([client], [], [], wait_s)[0])


@pytest.mark.parametrize("start", [b"GET / HTTP/1.0\r\nX-Slow: ", b"POST / HTTP/1.0\r\nContent-Length: 999\r\n\r\n"])
def test_a_request_that_keeps_trickling_in_is_cut_off(address, monkeypatch, start):
    monkeypatch.setattr("mries_common.http.server.REQUEST_LIMIT_S", 0.3)
    with slow_client(address, start) as client, suppress(ConnectionError):
        for _ in range(600):
            if is_cut_off(client, 0.05):
                return
            client.sendall(b"x")
        pytest.fail("the server still listens")


def test_slow_clients_beyond_the_cap_are_cut_off_oldest_first_and_a_quick_one_gets_through(address, monkeypatch):
    monkeypatch.setattr("mries_common.http.server.REQUEST_LIMIT_S", 600)
    with ExitStack() as stack:
        clients = [stack.enter_context(slow_client(address)) for _ in range(40)]
        assert ask(address) == (200, "hello")
        # The quick one was the 32nd connection.
        assert [is_cut_off(client, 60 * (at < 9)) for at, client in enumerate(clients)] == [True] * 9 + [False] * 31


def test_more_quick_clients_than_the_cap_are_all_served(address):
    with ThreadPoolExecutor(8) as clients:
        assert set(clients.map(ask, [address] * 48)) == {(200, "hello")}


def test_a_form_is_read_unless_it_is_huge(address):
    assert ask(address, method="POST", body="word=S%C3%BCd") == (200, "Süd")
    assert ask(address, method="POST", body="word=" + "x" * 9000)[0] == 413


def test_a_failure_is_logged_and_a_garbled_request_is_not(address, caplog):
    with slow_client(address, b"\x16\x03 no request\r\n\r\n") as client:
        assert b" 400 " in client.recv(100)
    assert not caplog.text
    code, text = ask(address, "/broken")
    assert code == 500 and "secret" not in text and "a secret" in caplog.text


def test_a_page_that_nobody_opens_does_not_load_the_http_library():
    program = (
        "import sys; from mries_common.http import address, gate, server\n"
        "with server.listening(address.listen_address('0'), None): sys.exit('aiohttp' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_what_connections_leave_behind_is_collected_though_one_is_always_open(address, monkeypatch):
    monkeypatch.setattr("mries_common.http.server.REQUEST_LIMIT_S", 600)
    monkeypatch.setattr("mries_common.http.server._MOST_UNCOLLECTED", 10)
    ours = weakref.WeakSet()
    begin = Connection.serve
    monkeypatch.setattr(Connection, "serve", lambda self, tls: ours.add(self) or begin(self, tls))
    with slow_client(address):
        for _ in range(12):
            ask(address)
    assert len(ours) < 10
