"""`mries split`: everything that a deployment needs, one folder per participant."""

import secrets
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_agent.case import Case
from messages.encoding.masking import MaskSecrets
from messages.errors import InputError
from messages.mqtt.credentials import CREDENTIALS_FILE, Credentials, write_credentials
from messages.mqtt.topics import CLOUD_LOGIN, WATCH_LOGIN, Topics, slug
from mries.deploy.broker_folder import LOOPBACK_HOSTS, write_broker_folder
from mries.deploy.pki import Certificates, issue_certificates
from sim.participants import require_whole, write_participants

_PARTS = {"cloud": CREDENTIALS_FILE, "regions": f"*/{CREDENTIALS_FILE}", "broker": "acl", "watch": CREDENTIALS_FILE}
"""The folders of a split, each with a file by which we know it for ours."""


def split_case(
    case: Case, out: Path, hosts: Sequence[str] = LOOPBACK_HOSTS, port: int = 8883, *, force: bool = False
) -> None:
    """Write all the folders into `out`, or none. Whatever else is in `out` stays."""
    require_whole(case)
    certificates = issue_certificates(hosts)
    try:
        _check_destination(out, force)
        out.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".split-", dir=out) as draft:
            _write(case, Path(draft), certificates, hosts, port)
            _move_in(Path(draft), out)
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


def _write(case: Case, folder: Path, certificates: Certificates, hosts: Sequence[str], port: int) -> None:
    topics = Topics()
    access = {CLOUD_LOGIN: topics.cloud_access(), WATCH_LOGIN: topics.watch_access()}
    access |= {slug(region.name): topics.region_access(region.name) for region in case.regions}
    passwords = {login: secrets.token_urlsafe(32) for login in access}

    def issue(login: str, masks: MaskSecrets) -> Credentials:
        return Credentials(username=login, password=passwords[login], ca_pem=certificates.authority, masks=masks)

    public_share = write_participants(case, folder, issue)
    write_credentials(folder / "watch", issue(WATCH_LOGIN, public_share))
    write_broker_folder(folder / "broker", certificates, passwords, access, hosts, port)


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
