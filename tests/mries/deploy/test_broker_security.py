"""The configuration that `mries split` writes, on a real Mosquitto.

A denied publish or subscription looks like a success. So each test ends with a message that must arrive, and shows
that nothing arrived before it.
"""

import asyncio
import gc
import ssl

import aiomqtt
import pytest

from edge_agent.casefiles import load_case
from messages.mqtt.credentials import load_credentials
from messages.mqtt.topics import Topics
from mries.deploy.pki import issue_certificates
from mries.deploy.split import split_case
from sim.brokers.mosquitto import MAX_PACKET_BYTES, find_mosquitto, free_port, start_mosquitto
from sim.children import Children
from sim.examples import EXAMPLE

pytestmark = pytest.mark.skipif(not find_mosquitto(), reason="Mosquitto is not installed")
TOPICS = Topics()
CLOUD, OFFICE, BUSINESS, WATCH = "cloud", "regions/office", "regions/business", "watch"


@pytest.fixture(scope="module")
def connect(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("secure"), free_port()
    split_case(load_case(EXAMPLE), folder / "split", ["127.0.0.1"], port)
    moved = (folder / "split" / "broker").rename(folder / "moved elsewhere")

    def client(participant, host="127.0.0.1", ca_pem=None, **changes):
        own = load_credentials(folder / "split" / participant)
        context = ssl.create_default_context(cadata=ca_pem or own.ca_pem)
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13
        options = {"username": own.username, "password": own.password, "tls_context": context, **changes}
        return aiomqtt.Client(host, port, timeout=30, **options)

    with Children() as children:
        start_mosquitto(children, moved / "mosquitto.conf")
        yield client


async def first_payload(subscriber):
    return (await asyncio.wait_for(anext(subscriber.messages), 30)).payload


@pytest.mark.parametrize(
    ("changes", "refusal"),
    [
        ({"username": None, "password": None}, "Not authorized"),
        ({"password": None}, "Not authorized"),
        ({"password": "wrong"}, "Not authorized"),
        ({"username": "business"}, "Not authorized"),
        ({"host": "localhost"}, "Hostname mismatch"),
        ({"ca_pem": issue_certificates(["127.0.0.1"]).authority}, "certificate verify failed"),
    ],
    ids=["no login", "no password", "wrong password", "another's name", "wrong host name", "another split's CA"],
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # paho leaves a failed handshake's socket to the collector
def test_a_wrong_credential_or_identity_is_refused(connect, changes, refusal):
    async def attempt():
        try:
            async with connect(OFFICE, **changes):
                return "accepted"
        except aiomqtt.MqttError as error:
            return str(error)

    outcome = asyncio.run(attempt())
    gc.collect()
    assert refusal in outcome


def test_a_region_reads_nothing_of_another(connect):
    async def exchange():
        async with connect(CLOUD) as cloud, connect(OFFICE) as office, connect(BUSINESS) as business:
            for topic in ("#", "$SYS/#", TOPICS.down("business"), TOPICS.up("business")):
                await office.subscribe(topic)
            await business.publish(TOPICS.up("business"), b"business's answer", qos=1)
            await cloud.publish(TOPICS.down("business"), b"business's order", qos=1)
            await cloud.publish(TOPICS.down("office"), b"office's order", qos=1)
            return await first_payload(office)

    assert asyncio.run(exchange()) == b"office's order"


@pytest.mark.parametrize("sender", [OFFICE, WATCH])
def test_nobody_poses_as_another_region_or_as_the_aggregator(connect, sender):
    async def exchange():
        async with connect(CLOUD) as cloud, connect(sender) as other, connect(BUSINESS) as business:
            await cloud.subscribe(TOPICS.every_up)
            await business.subscribe(TOPICS.down("business"))
            await other.publish(TOPICS.up("business"), b"false answer", qos=1)
            await other.publish(TOPICS.down("business"), b"false order", qos=1)
            await business.publish(TOPICS.up("business"), b"answer")
            await cloud.publish(TOPICS.down("business"), b"order")
            return await first_payload(cloud), await first_payload(business)

    assert asyncio.run(exchange()) == (b"answer", b"order")


@pytest.mark.parametrize("identifier", [TOPICS.client_id("business"), "business"])
def test_a_region_cannot_take_over_the_client_id_of_another(connect, identifier):
    async def exchange():
        async with connect(CLOUD) as cloud, connect(BUSINESS, identifier=TOPICS.client_id("business")) as business:
            await business.subscribe(TOPICS.down("business"))
            async with connect(OFFICE, identifier=identifier):
                await cloud.publish(TOPICS.down("business"), b"still there")
                return await first_payload(business)

    assert asyncio.run(exchange()) == b"still there"


def test_the_broker_passes_no_oversized_message(connect):
    async def exchange():
        async with connect(CLOUD) as cloud, connect(BUSINESS) as business:
            await cloud.subscribe(TOPICS.every_up)
            with pytest.raises(aiomqtt.MqttError):
                async with connect(OFFICE) as office:
                    office._client.publish(TOPICS.up("office"), bytes(MAX_PACKET_BYTES + 1))
                    await first_payload(office)
            await business.publish(TOPICS.up("business"), b"answer")
            return await first_payload(cloud)

    assert asyncio.run(exchange()) == b"answer"
