"""The sealed channel between one region and the aggregator, with no I/O.

A session begins with a challenge each way, as with TLS's pre-shared keys: the region's request holds a random half of
the session's id, the aggregator's offer adds the other, and the region's first message confirms it. So each end knows
that what opens in a session was sent after it drew its half, and neither keeps anything on disk.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from pydantic import TypeAdapter, ValidationError

from messages.encoding.identity import Member, deal_of
from messages.encoding.sealing import HALF_ID_BYTES, TAG_BYTES, Direction, Frame, Kind, Session, read_frame
from messages.limits import Dropped
from mries_common.clock import Clock

_ROSTER = TypeAdapter(tuple[Member, ...])
_REMEMBERED = 64
_HANDSHAKE_PAUSE_S = 1.0


class Opened(NamedTuple):
    plain: bytes
    may_be_old: bool = False


class Peers(Protocol):
    """What a region knows of the others' keys."""

    @property
    def roster(self) -> Sequence[Member]: ...

    def learn(self, roster: tuple[Member, ...]) -> None: ...


class End(ABC):
    _sends: Direction

    def __init__(self, root: bytes, publish: Callable[[bytes], object], clock: Clock) -> None:
        """`publish` takes the frames of the handshake."""
        self._root, self._publish, self._clock = root, publish, clock
        self._current: Session | None = None
        self._other: Session | None = None
        """The region's previous session, or the one that the aggregator has offered."""
        self._tags: deque[bytes] = deque(maxlen=_REMEMBERED)
        self._last_handshake = -math.inf

    def seal(self, plain: bytes, kept: bool = False) -> bytes | None:
        """With no session, this asks for one, and the message is lost unless it is to be kept."""
        if self._current:
            return self._current.seal(Kind.KEPT if kept else Kind.DATA, plain)
        self._ask_for_session()
        return self._alone(Kind.KEPT, plain) if kept else None

    def open(self, payload: bytes, retained: bool) -> Opened | None:
        """None for a frame of the handshake. Raises Dropped."""
        frame = read_frame(payload)
        try:
            session, plain = self._find_session(frame)
        except Dropped:
            if not frame.session_id:
                self._ask_sparingly()
            raise
        if session and session.is_new(frame):
            self._tags.extend([frame.tag] * (frame.kind is not Kind.DATA))
            if frame.kind is Kind.OFFER:
                return None
            self._heard_in(session)
            return Opened(plain, retained and frame.kind is Kind.KEPT)
        if frame.kind is Kind.KEPT and retained:
            return Opened(plain, may_be_old=True)
        if session or frame.tag in self._tags:
            raise Dropped("repeated")
        self._tags.append(frame.tag)
        if frame.kind is Kind.DATA:
            self._ask_sparingly()
            raise Dropped("stale")
        return Opened(plain, may_be_old=True) if frame.kind is Kind.KEPT else self._on_lone_frame(frame, plain)

    def _find_session(self, frame: Frame) -> tuple[Session | None, bytes]:
        candidates = [session for session in (self._current, self._other) if session and session.may_hold(frame)]
        for session in candidates:
            with contextlib.suppress(Dropped):
                return session, session.open(frame)
        if frame.session_id:
            return None, Session(self._root, self._sends, frame.session_id).open(frame)
        raise Dropped("altered" if candidates else "stale")

    def _alone(self, kind: Kind, plain: bytes) -> bytes:
        return Session(self._root, self._sends).seal(kind, plain)

    def _ask_sparingly(self) -> None:
        """In reply to what may be a flood of junk."""
        if self._clock.monotonic() - self._last_handshake >= _HANDSHAKE_PAUSE_S:
            self._last_handshake = self._clock.monotonic()
            self._ask_for_session()

    @abstractmethod
    def _ask_for_session(self) -> None: ...

    @abstractmethod
    def _heard_in(self, session: Session) -> None: ...

    @abstractmethod
    def _on_lone_frame(self, frame: Frame, plain: bytes) -> Opened | None:
        """It is from the other end, but of no known session, so it may be of any age."""


class RegionEnd(End):
    _sends = "up"

    def __init__(
        self,
        root: bytes,
        publish: Callable[[bytes], object],
        peers: Peers,
        on_session: Callable[[], None],
        clock: Clock,
    ) -> None:
        super().__init__(root, publish, clock)
        self._peers, self._on_session = peers, on_session
        self._request: Session | None = None
        self._will_tag = bytes(TAG_BYTES)

    def seal_will(self, plain: bytes) -> bytes:
        """For a new connection. Its session names this will, and the aggregator takes no other."""
        will = self._alone(Kind.WILL, plain)
        self._will_tag, self._request = will[-TAG_BYTES:], None
        self._current, self._other = None, self._current or self._other
        return will

    def _ask_for_session(self) -> None:
        self._request = self._request or Session(self._root, "up")
        self._publish(self._request.seal(Kind.REQUEST, self._will_tag + bytes.fromhex(deal_of(self._peers.roster))))

    def _heard_in(self, session: Session) -> None:
        if session is self._current:
            self._other = None

    def _on_lone_frame(self, frame: Frame, plain: bytes) -> None:
        if frame.kind is Kind.KNOCK:
            self._ask_for_session()
            return
        if not (frame.kind is Kind.OFFER and self._request and _answers(frame.session_id, self._request.id)):
            raise Dropped("stale")
        if plain:
            try:
                self._peers.learn(_ROSTER.validate_json(plain))
            except ValidationError:
                raise Dropped("malformed") from None
        session = Session(self._root, "up", frame.session_id)
        session.is_new(frame)
        self._request, self._current, self._other = None, session, self._current or self._other
        self._on_session()


class AggregatorEnd(End):
    _sends = "down"

    def __init__(
        self, root: bytes, publish: Callable[[bytes], object], roster: tuple[Member, ...], deal: str, clock: Clock
    ) -> None:
        super().__init__(root, publish, clock)
        self._roster, self._deal = roster, bytes.fromhex(deal)
        self._will_tag = self._offered_will_tag = b""
        self.unconfirmed_offer_bytes = 0

    def offer(self, roster: tuple[Member, ...]) -> None:
        """A roster comes with a session, so another one ends the session and asks for the next."""
        if (deal := bytes.fromhex(deal_of(roster))) != self._deal:
            self._roster, self._deal, self._current, self._other = roster, deal, None, None
            self.knock()

    def knock(self) -> None:
        self._ask_for_session()

    def _ask_for_session(self) -> None:
        self._publish(self._alone(Kind.KNOCK, b""))

    def _heard_in(self, session: Session) -> None:
        if session is self._other:
            self._current, self._other, self._will_tag = session, None, self._offered_will_tag
            self.unconfirmed_offer_bytes = 0

    def _on_lone_frame(self, frame: Frame, plain: bytes) -> Opened | None:
        if frame.kind is Kind.WILL and frame.tag == self._will_tag:
            self._will_tag = b""
            return Opened(plain)
        if frame.kind is not Kind.REQUEST:
            raise Dropped("stale")
        if self._current and _answers(self._current.id, frame.session_id):
            return None
        if not (self._other and _answers(self._other.id, frame.session_id)):
            self._other = Session(self._root, "down", frame.session_id[:HALF_ID_BYTES])
        self._offered_will_tag, known_deal = plain[:TAG_BYTES], plain[TAG_BYTES:]
        roster = b"" if known_deal == self._deal else _ROSTER.dump_json(self._roster, exclude_defaults=True)
        self._publish(offer := self._other.seal(Kind.OFFER, roster))
        self.unconfirmed_offer_bytes = len(offer)
        return None


def _answers(session_id: bytes, request_id: bytes) -> bool:
    return session_id[:HALF_ID_BYTES] == request_id[:HALF_ID_BYTES]
