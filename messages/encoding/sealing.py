"""Sealed frames: ChaCha20-Poly1305 (RFC 8439) under a key per session and direction, with a counter for the nonce.

    long    kind (1) | session id (24) | counter (4) | ciphertext | tag (16)
    short   two set bits and six of the session id (1) | counter (4) | ciphertext | tag (16)

The header is authenticated, and the run and the round are in the ciphertext. Whoever sends in a session has drawn
at least half of its id at random, in the same process, so no crash or restored disk can bring a nonce back.
"""

import secrets
from enum import IntEnum
from typing import Literal, NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from messages.encoding.identity import derive
from messages.limits import Dropped

HALF_ID_BYTES = 12
TAG_BYTES = 16
_ID_BYTES = 2 * HALF_ID_BYTES
_COUNTER_BYTES = 4
SHORT_BYTES = 1 + _COUNTER_BYTES + TAG_BYTES
LONG_BYTES = SHORT_BYTES + _ID_BYTES
_SHORT = 0xC0
_LONG_EVERY = 16
"""So that a watcher with the key can join a session that is under way."""

Direction = Literal["up", "down"]


class Kind(IntEnum):
    DATA = 0x80
    KEPT = 0x81
    """A message for the broker to retain. It opens without its session, and may then be old."""
    WILL = 0x82
    KNOCK = 0x83
    """The aggregator asks for a request."""
    REQUEST = 0x84
    """A region asks for a session, and gives the first half of its id."""
    OFFER = 0x85
    """The aggregator adds the second half."""


class Frame(NamedTuple):
    kind: Kind
    session_id: bytes
    """Empty in a short frame."""
    counter: int
    header: bytes
    body: bytes

    @property
    def tag(self) -> bytes:
        return self.body[-TAG_BYTES:]


def is_sealed(payload: bytes) -> bool:
    return payload[:1] >= bytes([Kind.DATA])


def read_frame(payload: bytes) -> Frame:
    if not is_sealed(payload):
        raise Dropped("unsealed")
    short = payload[0] >= _SHORT
    length = SHORT_BYTES if short else LONG_BYTES
    if len(payload) < length or not (short or payload[0] <= max(Kind)):
        raise Dropped("altered")
    header, body = payload[: length - TAG_BYTES], payload[length - TAG_BYTES :]
    kind = Kind.DATA if short else Kind(payload[0])
    return Frame(kind, header[1:-_COUNTER_BYTES], int.from_bytes(header[-_COUNTER_BYTES:]), header, body)


class Session:
    """One end of it. `root` is the secret of the region and the aggregator."""

    def __init__(self, root: bytes, sends: Direction, beginning: bytes = b"") -> None:
        """The id is `beginning`, completed at random. A whole id is for reading, or for a half that is used once."""
        self.id = beginning + secrets.token_bytes(_ID_BYTES - len(beginning))
        self._short_head = bytes([_SHORT | self.id[-1]])
        up, down = (ChaCha20Poly1305(derive(root, f"mries seal 1|{way}".encode(), self.id)) for way in ("up", "down"))
        self._sender, self._receiver = (up, down) if sends == "up" else (down, up)
        self._sent, self._seen = 0, -1

    def seal(self, kind: Kind, plain: bytes) -> bytes:
        short = kind is Kind.DATA and (self._sent + 1) % _LONG_EVERY
        header = (self._short_head if short else bytes([kind]) + self.id) + self._sent.to_bytes(_COUNTER_BYTES)
        nonce, self._sent = self._sent.to_bytes(12), self._sent + 1
        return header + self._sender.encrypt(nonce, plain, header)

    def may_hold(self, frame: Frame) -> bool:
        return frame.session_id == self.id if frame.session_id else frame.header[:1] == self._short_head

    def open(self, frame: Frame) -> bytes:
        try:
            return self._receiver.decrypt(frame.counter.to_bytes(12), frame.body, frame.header)
        except InvalidTag:
            raise Dropped("altered") from None

    def is_new(self, frame: Frame) -> bool:
        """For a frame that has opened. True only once, and never for one that a later one has overtaken."""
        new, self._seen = frame.counter > self._seen, max(frame.counter, self._seen)
        return new
