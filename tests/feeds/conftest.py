import pytest

from tests.feeds.mocks import FeedServer


@pytest.fixture
def mock(monkeypatch):
    monkeypatch.setenv("MRIES_ENTSOE_TOKEN", FeedServer.TOKEN)
    with FeedServer() as server:
        yield server
