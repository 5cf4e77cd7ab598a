"""request.json: what a region sends to the organizer to be admitted. All of it may be public."""

import base64
import hashlib
import secrets
from typing import Literal

from pydantic import Field

from messages.earlier_releases.enrolment import MaybeSigned
from messages.encoding.identity import Enrolment, Key, Member

REQUEST_FILE = "request.json"


class Request(MaybeSigned):
    """Its `signature` is of all the rest, by the member's key, which its fingerprint covers."""

    format: Literal[1] = 1
    aggregator: Key
    """Names the split that the folder is from."""
    member: Member
    password_hash: str = Field(pattern=r"^\$7\$[1-9][0-9]{2,4}\$[A-Za-z0-9+/]{16}\$[A-Za-z0-9+/]{86}==$")
    """The iterations are limited, since the broker does them at every login."""

    @property
    def is_signed(self) -> bool:
        keys = self.member.keys
        return bool(keys and self.signature and keys.have_signed(self.signature, *self._signed_parts()))

    def signed_by(self, enrolment: Enrolment) -> "Request":
        return self.model_copy(update={"signature": enrolment.sign(*self._signed_parts())})

    def _signed_parts(self) -> list[str]:
        """Spelled out, so that a field added later leaves the stored signatures valid."""
        parts = ["request", self.aggregator, self.member.name, self.member.fingerprint, self.password_hash]
        for handover in self.member.handovers:
            parts += [handover.keys.agreement, handover.keys.signing, handover.signature]
        return parts


def password_hash(password: str, iterations: int) -> str:
    """Mosquitto 2's PBKDF2 format. Calling mosquitto_passwd would put the password on a command line."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, iterations)
    return f"$7${iterations}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
