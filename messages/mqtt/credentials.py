"""What a participant needs to join: its broker login, the CA that it trusts, and its mask secrets."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from messages.encoding.masking import MaskSecrets
from messages.files.atomic import write_atomically
from messages.files.stored import load_json
from messages.mqtt.topics import DEFAULT_NAMESPACE, NAMESPACE_PATTERN, Topics
from messages.system import Frozen

CREDENTIALS_FILE = "credentials.json"


class Credentials(Frozen):
    format: Literal[1] = 1
    namespace: str = Field(default=DEFAULT_NAMESPACE, pattern=NAMESPACE_PATTERN)
    """The first level of every topic, and the start of every client id."""
    username: str | None = None
    password: str | None = Field(default=None, repr=False)
    ca_pem: str | None = Field(default=None, repr=False)
    """The only authority trusted for mqtts://. None means the system's authorities."""
    masks: MaskSecrets

    @property
    def topics(self) -> Topics:
        return Topics(self.namespace)


def write_credentials(folder: Path, credentials: Credentials) -> None:
    write_atomically(folder / CREDENTIALS_FILE, credentials.model_dump_json(indent=1) + "\n", mode=0o600)


def load_credentials(folder: Path) -> Credentials:
    return load_json(Credentials, folder / CREDENTIALS_FILE, "Use the file that `mries split` wrote for this folder.")
