"""Requests to be admitted, as earlier releases wrote them."""

import hashlib
from pathlib import Path

from messages.encoding.identity import Signature
from messages.schema import Frozen


class MaybeSigned(Frozen):
    """Earlier releases did not sign their requests. Such a request is admitted, with a caution."""

    signature: Signature | None = None

    @property
    def is_from_before_signatures(self) -> bool:
        return self.signature is None

    def cautions(self, path: Path, region: str) -> list[str]:
        """For the organizer. `path` is the file that the request was read from."""
        if not self.is_from_before_signatures:
            return []
        return [
            f"The request of {region} is unsigned, as earlier releases wrote it, so its fingerprint does not cover its "
            f"password. Its owner's `sha256sum request.json` must give {hashlib.sha256(path.read_bytes()).hexdigest()}."
        ]
