"""The broker's folder: a Mosquitto configuration with TLS, one login per participant, and an ACL."""

import base64
import hashlib
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

from messages.files.atomic import write_atomically
from messages.mqtt.topics import Access
from mries.deploy.pki import Certificates
from sim.brokers.mosquitto import SHARED_SETTINGS

LOOPBACK_HOSTS = ("localhost", "127.0.0.1")
_ITERATIONS = 101
"""Mosquitto's own default. Stretching adds nothing to a password of 256 random bits."""

_CONFIGURATION = """\
# Paths are relative, so that this folder can move. Start Mosquitto inside it:
#     mosquitto -c mosquitto.conf

{listener}
cafile ca.crt
certfile broker.crt
keyfile broker.key
tls_version tlsv1.2
# A client cannot choose its id, so it cannot throw another off the broker by taking that one's.
use_username_as_clientid true

allow_anonymous false
password_file passwords
acl_file acl

# Start Mosquitto as the ordinary user who owns this folder, and this line has no effect.
# Started by root without it, Mosquitto would change to a user who may not read the key.
user root

{shared}"""


def write_broker_folder(
    folder: Path,
    certificates: Certificates,
    passwords: Mapping[str, str],
    access: Mapping[str, Access],
    hosts: Sequence[str],
    port: int,
) -> None:
    """`passwords` and `access` are by login."""
    # With a certificate for this machine alone, no other could connect anyway.
    listener = f"listener {port} 127.0.0.1" if set(hosts) <= set(LOOPBACK_HOSTS) else f"listener {port}"
    write_atomically(folder / "mosquitto.conf", _CONFIGURATION.format(listener=listener, shared=SHARED_SETTINGS))
    write_atomically(folder / "ca.crt", certificates.authority)
    write_atomically(folder / "broker.crt", certificates.broker)
    write_atomically(folder / "broker.key", certificates.broker_key, 0o600)
    hashes = "".join(f"{login}:{_hashed(password)}\n" for login, password in passwords.items())
    write_atomically(folder / "passwords", hashes, 0o600)
    write_atomically(folder / "acl", "\n".join(_rules(login, rights) for login, rights in access.items()), 0o600)


def _hashed(password: str) -> str:
    """Mosquitto 2's PBKDF2 format. Calling mosquitto_passwd would put the password on a command line."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    return f"$7${_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def _rules(login: str, access: Access) -> str:
    lines = [f"user {login}"]
    lines += [f"topic read {topic}" for topic in access.read]
    lines += [f"topic write {topic}" for topic in access.write]
    return "\n".join(lines) + "\n"
