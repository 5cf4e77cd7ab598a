"""The folders of the aggregator and of each region."""

from collections.abc import Callable
from pathlib import Path

from cloud_broker.folder import write_system
from cloud_broker.settlement.contract import write_contract
from edge_agent.case import Case
from edge_agent.casefiles import write_case
from messages.encoding.masking import MaskSecrets, deal_secrets
from messages.mqtt.credentials import Credentials, write_credentials
from messages.mqtt.topics import CLOUD_LOGIN, Topics, slug
from messages.system import System
from mries_common.errors import InputError
from sim.partition import partition

Issuer = Callable[[str, MaskSecrets], Credentials]
"""Makes the credentials for a login."""


def require_whole(case: Case) -> None:
    if case.boundaries:
        raise InputError(
            f"This is the folder of one region, {case.regions[0].name!r}. Name the whole case, or serve this folder "
            "with mries-edge."
        )


def cloud_folder(deployment: Path) -> Path:
    return deployment / "cloud"


def region_folder(deployment: Path, region: str) -> Path:
    return deployment / "regions" / slug(region)


def write_participants(
    case: Case, deployment: Path, issue: Issuer, *, short_topics: bool = False, timezone: str | None = None
) -> MaskSecrets:
    """Write the folders. Returns the aggregator's share of the masks, which holds no secret."""
    require_whole(case)
    parts = partition(case)
    regions = parts.system.regions
    public_share, shares = deal_secrets(regions)
    cloud = issue(CLOUD_LOGIN, public_share)
    topics = Topics.short(regions) if short_topics else Topics.named(regions, cloud.namespace)
    write_cloud(case, parts.system, deployment, timezone)
    write_credentials(cloud_folder(deployment), cloud.on(topics))
    for region, own_case in parts.regions.items():
        write_region(own_case, deployment, issue(slug(region), shares[region]).on(topics, region))
    return public_share


def write_cloud(case: Case, system: System, deployment: Path, timezone: str | None) -> None:
    """All of the aggregator's folder but its credentials."""
    write_system(system, cloud_folder(deployment), timezone, case.tariff)
    shares = {region.name: region.share for region in case.regions if region.share}
    write_contract(cloud_folder(deployment), case.settlement, shares, case.times, case.profiles)


def write_region(own_case: Case, deployment: Path, credentials: Credentials) -> None:
    folder = region_folder(deployment, own_case.regions[0].name)
    write_case(own_case, folder)
    write_credentials(folder, credentials)
    folder.chmod(0o700)
