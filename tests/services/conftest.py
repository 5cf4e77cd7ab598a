import pytest

from cloud_broker.record import load_record, load_transcript
from sim.brokers import find_mosquitto, open_broker
from tests.services.site import Site, run


@pytest.fixture(scope="session")
def broker():
    with open_broker("auto") as started:
        yield started


@pytest.fixture
def mosquitto(broker):
    if not find_mosquitto():
        pytest.skip("mosquitto is not installed")
    return broker


@pytest.fixture
def site(tmp_path, broker):
    return Site(tmp_path, broker.url)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, broker):
    """A run with no faults, for others to be compared with."""
    site = Site(tmp_path_factory.mktemp("undisturbed"), broker.url)
    record, codes = run(site.whole_run())
    assert (record.exit_code, codes, record.dropped, record.unconfirmed) == (0, [0, 0], {}, ())
    assert record.verdict.rounds >= 4, "faults need a few rounds to strike in"
    return site


@pytest.fixture
def assert_undisturbed(undisturbed):
    def result(site):
        exchanges = [exchange.model_dump(exclude={"masked"}) for exchange in load_transcript(site.out("cloud"))]
        schedules = [(site.out(name) / "schedule.csv").read_text() for name in site.regions]
        return load_record(site.out("cloud")).verdict, exchanges, schedules

    def check(site):
        assert result(site) == result(undisturbed)

    return check
