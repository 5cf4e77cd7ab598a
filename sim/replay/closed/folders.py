"""The folders of a closed loop's services: those of an enrolled deployment, so that its bytes are a deployment's."""

from pathlib import Path

from edge_agent.case import Case
from messages.encoding.identity import Enrolment, Member, deal_of, new_aggregator
from messages.encoding.masking import MaskSecrets
from messages.mqtt.credentials import Credentials, write_credentials
from messages.mqtt.topics import CLOUD_LOGIN, Topics, slug
from sim.launch.distributed import login_for
from sim.launch.options import RunOptions
from sim.participants import cloud_folder, write_cloud, write_region
from sim.partition import partition


def write_enrolled(case: Case, scratch: Path, options: RunOptions, timezone: str) -> None:
    parts, issue = partition(case), login_for(options)
    regions = parts.system.regions
    aggregator = new_aggregator(regions)
    own = {
        name: Enrolment(aggregator=aggregator.aggregator, roster=(Member(name=name),)).with_new_keys()
        for name in regions
    }
    roster = tuple(enrolment.roster[0] for enrolment in own.values())

    def credentials(login: str, deal: str, enrolment: Enrolment, region: str | None = None) -> Credentials:
        issued = issue(login, MaskSecrets(deal=deal))
        topics = Topics.named(regions, issued.namespace)
        # Our own broker asks for no login, but a deployment's does, and that counts among its bytes.
        own_login = (
            {} if "://" in options.broker else {"username": topics.username(login), "password": enrolment.password}
        )
        return issued.on(topics, region).model_copy(update={"enrolment": enrolment, **own_login})

    write_cloud(case, parts.system, scratch, timezone)
    admitted = aggregator.model_copy(update={"roster": roster})
    write_credentials(cloud_folder(scratch), credentials(CLOUD_LOGIN, deal_of(roster), admitted))
    for name, own_case in parts.regions.items():
        write_region(own_case, scratch, credentials(slug(name), aggregator.aggregator[:16], own[name], name))
