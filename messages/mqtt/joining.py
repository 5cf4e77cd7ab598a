"""Give each participant the link that its credentials call for."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

from messages.encoding.identity import Enrolment
from messages.mqtt.credentials import CREDENTIALS_FILE, Credentials
from messages.mqtt.link import Endpoint, Link, Packet
from messages.mqtt.topics import CLOUD_LOGIN
from mries_common.errors import InputError

if TYPE_CHECKING:
    from messages.mqtt.channel import Peers

log = logging.getLogger("mries")

UNSEALED = "messages are not sealed, so the broker can read and alter them. `mries split --enrol` seals them"


def region_link(endpoint: Endpoint, region: str, filters: Sequence[str], will: Packet | None, peers: "Peers") -> Link:
    if (enrolment := endpoint.credentials.enrolment) is None:
        return Link(endpoint, endpoint.credentials.topics.level(region), filters, will)
    if [member.name for member in enrolment.roster] != [region]:
        raise InputError(f"{CREDENTIALS_FILE} is not that of the region {region}. Use the one of its own folder.")
    from messages.mqtt.sealed_link import RegionLink

    return RegionLink(endpoint, region, filters, will, peers)


def aggregator_link(endpoint: Endpoint, regions: Sequence[str]) -> Link:
    if (enrolment := endpoint.credentials.enrolment) is None:
        say_if_unsealed(endpoint.credentials)
        return Link(endpoint, CLOUD_LOGIN, [endpoint.credentials.topics.every_up])
    require_roster(enrolment, regions)
    from messages.mqtt.sealed_link import AggregatorLink

    return AggregatorLink(endpoint)


def require_roster(enrolment: Enrolment, regions: Sequence[str]) -> None:
    if enrolment.secret is None or [member.name for member in enrolment.roster] != list(regions):
        raise InputError(
            f"{CREDENTIALS_FILE} does not hold the aggregator's key for the regions of system.toml, in their order. "
            "Add or remove a region with `mries split --update`."
        )


def say_if_unsealed(credentials: Credentials) -> None:
    """Without a login the broker is no deployment's, but the private one of a trial."""
    if credentials.enrolment is None and credentials.username:
        log.warning(UNSEALED)
