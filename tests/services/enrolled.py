"""A `Site` whose regions have enrolled, so that its messages are sealed."""

from messages.encoding.identity import Enrolment, Member, deal_of, new_aggregator
from messages.encoding.masking import MaskSecrets
from messages.mqtt.credentials import write_credentials


def enrolled(regions):
    """The aggregator's enrolment, and each region's."""
    cloud = new_aggregator(regions)
    own = {
        name: Enrolment(aggregator=cloud.aggregator, roster=(Member(name=name),)).with_new_keys() for name in regions
    }
    return cloud.model_copy(update={"roster": tuple(each.roster[0] for each in own.values())}), own


def change_credentials(site, name, **changes):
    site.credentials[name] = site.credentials[name].model_copy(update=changes)
    write_credentials(site.root / name, site.credentials[name])


def seal(site):
    cloud, own = enrolled(site.regions)
    for name, enrolment in (own | {"cloud": cloud}).items():
        change_credentials(site, name, enrolment=enrolment, masks=MaskSecrets(deal=deal_of(cloud.roster)))
    return site
