"""Who belongs to an enrolled deployment: `mries admit`, and `mries split --update`. Both are safe to repeat."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import tomlkit

from cloud_broker.folder import SYSTEM_FILE, load_site
from cloud_broker.settlement.contract import add_shares
from edge_agent.case import Case
from edge_agent.casefiles import write_case
from messages.encoding.identity import Enrolment, Member, deal_of
from messages.encoding.masking import MaskSecrets
from messages.mqtt.credentials import Credentials, load_credentials, write_credentials
from messages.mqtt.request import REQUEST_FILE, Request
from messages.mqtt.topics import Topics, slug
from messages.system import System
from mries.deploy.broker_folder import change_logins, write_acl
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import load_json
from mries_common.tables.toml import read_toml
from sim.participants import cloud_folder, region_folder, require_whole, write_region
from sim.partition import partition

_RELOAD = (
    "Have the broker read its logins again: `systemctl reload mries-broker`, or SIGHUP. Nothing needs a restart, and "
    "the other regions keep their keys."
)


def aggregator_credentials(folder: Path) -> tuple[Credentials, Enrolment]:
    credentials = load_credentials(folder)
    if (enrolment := credentials.enrolment) is None or not (enrolment.secret and (folder / SYSTEM_FILE).exists()):
        raise InputError(f"{folder} is not the aggregator's folder of a split made with --enrol.")
    return credentials, enrolment


def invitation(cloud: Credentials, region: str) -> Credentials:
    """A region's credentials before it enrols. They hold no secret."""
    assert cloud.enrolment is not None
    return Credentials(
        username=cloud.topics.username(slug(region)),
        ca_pem=cloud.ca_pem,
        masks=MaskSecrets(deal=cloud.enrolment.aggregator[:16]),
        enrolment=Enrolment(aggregator=cloud.enrolment.aggregator, roster=(Member(name=region),)),
    ).on(cloud.topics, region)


def admit(deployment: Path, paths: Sequence[Path], remove: Sequence[str] = (), *, replace: bool = False) -> list[str]:
    """Nothing is written unless every request is good."""
    cloud, enrolment = aggregator_credentials(cloud_folder(deployment))
    roster = {member.name: member for member in enrolment.roster}
    hashes: dict[str, str | None] = {}
    cautions = []
    for name in remove:
        if name not in roster:
            raise InputError(f"--remove: there is no region {name!r}. There are {', '.join(roster)}.")
        roster[name], hashes[name] = Member(name=name), None
    for given in paths:
        path = given / REQUEST_FILE if given.is_dir() else given
        request = _checked_request(path, enrolment, roster, replace)
        if (name := request.member.name) in hashes and roster[name] != request.member:
            raise InputError(f"{path}: {name} is named twice, in different ways. Give only its latest request.")
        roster[name], hashes[name] = request.member, request.password_hash
        cautions += request.cautions(path, name)
    lines = [f"{enrolment.fingerprint}  the aggregator"]
    for name, member in roster.items():
        change = "" if name not in hashes else " (admitted now)" if member.keys else " (removed now)"
        lines.append(f"{member.fingerprint:<39}  {name}{change}")
    if hashes:
        with naming_write_errors():
            _store(deployment, cloud, tuple(roster.values()), hashes)
        lines += [*cautions, "Compare each new fingerprint with its owner. Nothing goes back to the board.", _RELOAD]
    return lines


def _checked_request(path: Path, enrolment: Enrolment, roster: Mapping[str, Member], replace: bool) -> Request:
    remedy = f"Use the {REQUEST_FILE} that `mries-edge FOLDER --enrol` wrote."
    request = load_json(Request, path, remedy)
    name, keys = request.member.name, request.member.keys
    if request.aggregator != enrolment.aggregator:
        raise InputError(f"{path} was made in a folder of another split. Its owner must enrol in one of this split.")
    if name not in roster:
        raise InputError(f"{path} is for {name!r}, which is no region here. Add it with `mries split --update`.")
    if keys is None:
        raise InputError(f"{path} holds no keys. {remedy}")
    for other in roster.values():
        if other.name != name and other.keys and other.keys.agreement == keys.agreement:
            raise InputError(f"{path} holds the keys of {other.name}. Each region must enrol in its own folder.")
    try:
        enrolment.shared_with(keys.agreement)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not (request.is_signed or request.is_from_before_signatures):
        raise InputError(f"{path} was changed after its board signed it. Ask the owner of {name} to send it again.")
    if (known := roster[name].keys) and not (replace or request.member.follows(known)):
        raise InputError(
            f"{path}: {name} has other keys, which have not signed these ({request.member.fingerprint}). If its owner "
            "confirms that fingerprint, add --replace. The other owners must then accept it with `mries-edge --trust`."
        )
    return request


def update_regions(case: Case, deployment: Path) -> list[str]:
    """An existing region's folder is never touched, since its owner may be using it in place."""
    require_whole(case)
    cloud, enrolment = aggregator_credentials(cloud_folder(deployment))
    before, parts = load_site(cloud_folder(deployment)).settings.boundaries, partition(case)
    known = {member.name: member for member in enrolment.roster}
    cloud = cloud.on(Topics.named(parts.system.regions, cloud.namespace))
    gone = [name for name in known if name not in parts.regions]
    lines = [f"Removed {name}." for name in gone]
    with naming_write_errors():
        for name, own_case in parts.regions.items():
            former = {boundary for boundary in before if name in (boundary.upstream, boundary.downstream)}
            if name not in known and not region_folder(deployment, name).exists():
                write_region(own_case, deployment, invitation(cloud, name))
                lines.append(f"Added {name}. Give its owner {region_folder(deployment, name)}, to enrol in.")
            elif former != set(parts.system.boundaries_of(name)) or name not in known:
                shutil.rmtree(changed := deployment / "changed" / slug(name), ignore_errors=True)
                write_case(own_case, changed)
                lines.append(
                    f"{name} has new boundaries. Give its owner {changed}, for "
                    f"`mries import network {changed.name} --into FOLDER`."
                )
        joining = (region for region in case.regions if region.name not in known)
        add_shares(cloud_folder(deployment), {region.name: region.share for region in joining if region.share})
        roster = tuple(known.get(name, Member(name=name)) for name in parts.regions)
        _store(deployment, cloud, roster, dict.fromkeys(gone))
        if (deployment / "broker").is_dir():
            write_acl(deployment / "broker", cloud.topics, parts.system.regions)
        _write_layout(cloud_folder(deployment) / SYSTEM_FILE, parts.system)
    return [*lines, _RELOAD] if lines else ["No region or boundary has changed."]


def _write_layout(path: Path, system: System) -> None:
    """The other settings there are the operator's, and stay."""
    layout = system.model_dump(mode="json", include={"regions", "boundaries"})
    write_atomically(path, tomlkit.dumps({**read_toml(path), **layout}))


def _store(deployment: Path, cloud: Credentials, roster: tuple[Member, ...], hashes: Mapping[str, str | None]) -> None:
    """`hashes` is by region. A deployment on a rented broker may have no broker's folder."""
    assert cloud.enrolment is not None
    if (deployment / "broker").is_dir():
        change_logins(deployment / "broker", {cloud.topics.username(slug(name)): hashes[name] for name in hashes})
    enrolment = cloud.enrolment.model_copy(update={"roster": roster})
    changes = {"enrolment": enrolment, "masks": MaskSecrets(deal=deal_of(roster))}
    write_credentials(cloud_folder(deployment), cloud.model_copy(update=changes))


@contextmanager
def naming_write_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Mend that, and run this command again.") from None
