"""`mries split`: everything that a deployment needs, one folder per participant."""

import re
import secrets
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_agent.case import Case
from messages.encoding.identity import Enrolment, deal_of, new_aggregator
from messages.encoding.masking import MaskSecrets
from messages.mqtt.credentials import CREDENTIALS_FILE, Credentials, write_credentials
from messages.mqtt.request import password_hash
from messages.mqtt.topics import CLOUD_LOGIN, DEFAULT_NAMESPACE, NAMESPACE_PATTERN, WATCH_LOGIN, Topics
from mries.deploy.broker_folder import LOOPBACK_HOSTS, change_logins, write_acl, write_broker_folder
from mries.deploy.membership import invitation
from mries.deploy.pki import issue_certificates
from mries_common.errors import InputError
from mries_common.timezones import zone_named
from sim.participants import Issuer, cloud_folder, require_whole, write_cloud, write_participants, write_region
from sim.partition import partition

_ITERATIONS = 101
"""Mosquitto's own default. Stretching adds nothing to a password of 256 random bits."""
_PARTS = {"cloud": CREDENTIALS_FILE, "regions": f"*/{CREDENTIALS_FILE}", "broker": "acl", "watch": CREDENTIALS_FILE}
"""The folders of a split, each with a file by which we know it for ours."""


def split_case(
    case: Case,
    out: Path,
    hosts: Sequence[str] = LOOPBACK_HOSTS,
    port: int = 8883,
    *,
    force: bool = False,
    enrol: bool = False,
    namespace: str = DEFAULT_NAMESPACE,
    timezone: str | None = None,
) -> None:
    """Write all the folders into `out`, or none. Whatever else is in `out` stays."""
    require_whole(case)
    if not re.fullmatch(NAMESPACE_PATTERN, namespace):
        raise InputError("--namespace must be 1 to 32 letters, digits, - or _.")
    try:
        timezone = None if timezone is None else zone_named(timezone).key
    except ValueError as error:
        raise InputError(f"--timezone: {error}.") from None
    regions = [region.name for region in case.regions]
    certificates, topics = issue_certificates(hosts), Topics.named(regions, namespace)
    hashes: dict[str, str] = {}

    def issue(login: str, masks: MaskSecrets) -> Credentials:
        username, password = topics.username(login), secrets.token_urlsafe(32)
        hashes[username] = password_hash(password, _ITERATIONS)
        return Credentials(
            namespace=namespace, username=username, password=password, ca_pem=certificates.authority, masks=masks
        )

    try:
        _check_destination(out, force)
        out.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".split-", dir=out) as name:
            draft = Path(name)
            (_write_for_enrolment if enrol else _write_dealt)(case, draft, issue, topics, timezone)
            write_broker_folder(draft / "broker", certificates, hosts, port)
            change_logins(draft / "broker", hashes)
            write_acl(draft / "broker", topics, regions)
            _move_in(draft, out)
    except OSError as error:
        raise InputError(f"Cannot write to {out} ({error.strerror or error}). Choose another --out.") from None


def _check_destination(out: Path, force: bool) -> None:
    present = [part for part in _PARTS if (out / part).exists() or (out / part).is_symlink()]
    for part in present:
        if not any((out / part).glob(_PARTS[part])):
            raise InputError(f"{out / part} was not written by `mries split`. Move it away, or choose another --out.")
    if present and not force:
        raise InputError(
            f"{out} already holds a split. --force replaces it, edits included, and every participant then needs "
            "its new folder."
        )


def _write_dealt(case: Case, folder: Path, issue: Issuer, topics: Topics, timezone: str | None) -> None:
    public_share = write_participants(case, folder, issue, timezone=timezone)
    write_credentials(folder / "watch", issue(WATCH_LOGIN, public_share).on(topics))


def _write_for_enrolment(case: Case, folder: Path, issue: Issuer, topics: Topics, timezone: str | None) -> None:
    parts = partition(case)
    enrolment = new_aggregator(parts.system.regions)
    cloud, watch = (issue(login, MaskSecrets(deal=deal_of(enrolment.roster))) for login in (CLOUD_LOGIN, WATCH_LOGIN))
    cloud = cloud.on(topics).model_copy(update={"enrolment": enrolment})
    write_cloud(case, parts.system, folder, timezone)
    write_credentials(cloud_folder(folder), cloud)
    public = Enrolment(aggregator=enrolment.aggregator)
    write_credentials(folder / "watch", watch.on(topics).model_copy(update={"enrolment": public}))
    for region, own_case in parts.regions.items():
        write_region(own_case, folder, invitation(cloud, region))


def _move_in(draft: Path, out: Path) -> None:
    """Old and new keys do not work together, so a failure half way puts the old folders back."""
    moves = [(out / part, draft / f"old-{part}") for part in _PARTS if (out / part).exists()]
    moves += [(draft / part, out / part) for part in _PARTS]
    done = 0
    try:
        for source, target in moves:
            done += 1
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves[:done]):
            if not source.exists():
                target.rename(source)
        raise
