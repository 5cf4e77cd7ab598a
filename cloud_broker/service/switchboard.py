"""Put one request to each region and gather the replies, over links that lose messages and peers that restart.

A request is never repeated on a timer. After a silence or a reconnection the region is invited to say where it
stands. A connection keeps messages in order, so that reply proves whether the request or its reply was lost.
"""

import math
import secrets
from collections import Counter
from collections.abc import Iterable, Mapping

from cloud_broker.events import Notice, Waiting
from cloud_broker.service.journal import CannotResume, Journal, Replay
from cloud_broker.service.ledger import Ledger
from cloud_broker.service.peer import Peer, Reply, Request, new_peer
from cloud_broker.service.settings import Settings
from messages import envelopes as e
from messages.encoding.codec import decode, encode
from messages.encoding.history import History, MissingBase
from messages.limits import Dropped
from messages.mqtt.link import Connected, Link, Packet
from messages.mqtt.meter import Meter
from mries_common.errors import ExitCode

_SILENT_HEARTBEATS = 1.5
_MAX_LOSSES = 3
_CHECK_LIMITS = "Check the broker's ACL, and its limit on a message's size (Mosquitto: message_size_limit)."
_REPLY_TO = {"answer": "order", "prepared": "prepare", "billed": "billing", "closed": "close", "ready": "invite"}
_CAUSES = {
    "folder": ("cannot read its folder. Its own log names the problem", ExitCode.BAD_INPUT),
    "keys": ("does not trust a peer's new keys. Its owner must check them: mries-edge --peers", ExitCode.BAD_INPUT),
    "solver": ("could not solve its part. Its own log names the problem", ExitCode.NO_AGREEMENT),
    "disk": ("cannot write to its --out. Its own log names the path", ExitCode.BAD_INPUT),
    "clock": ("has a clock that differs from this machine's. Set the one that is wrong", ExitCode.BAD_INPUT),
    "check": ("found that its schedule breaks a limit, so nobody commits. Its own log names it", ExitCode.NO_AGREEMENT),
}


class Halt(Exception):
    """The run ends here, without a verdict of the method's."""

    def __init__(self, reason: str, exit_code: ExitCode, missing: Iterable[str] = ()) -> None:
        super().__init__(reason)
        self.exit_code = exit_code
        self.missing = frozenset(missing)
        """The regions without which the others might still agree."""


class Switchboard:
    def __init__(self, settings: Settings, link: Link, journal: Journal, replay: Replay) -> None:
        self.ledger = Ledger(replay.entries)
        self.dropped = Counter(replay.dropped)
        self._settings, self._link, self._journal = settings, link, journal
        self._run, self._clock = journal.state.run, link.clock
        self._topics = settings.endpoint.credentials.topics
        system, deal, done = settings.system, settings.endpoint.credentials.masks.deal, len(replay.records)
        # Replies to the invitations of an earlier process must not pass for replies to ours.
        polls = secrets.randbelow(2**40) if journal.state.sessions else 0
        now = self._clock.monotonic()
        everyone = {name: new_peer(system, name, settings.method, deal, done, polls, now) for name in system.regions}
        self.peers = {name: peer for name, peer in everyone.items() if name not in settings.stand_ins}
        self._by_topic = {self._topics.up(name): peer for name, peer in everyone.items()}
        self._replies: dict[str, Reply] = {}
        self._round = 0
        for name in settings.stand_ins:
            # If it is there after all, it replies with a greeting, and takes part in the next plan.
            self._prompt(everyone[name])

    async def ask(
        self, requests: Mapping[str, Request], deadline: float, round: int = 0, patience_s: float = math.inf
    ) -> dict[str, Reply]:
        """The replies that came by `deadline`. A region that stays away halts the run, unless that is over anyway.

        After the first reply, the others are given at most `patience_s`.
        """
        self._replies, self._round = {}, round
        now = self._clock.monotonic()
        for peer in self.peers.values():
            peer.request, peer.sends, peer.losses = requests.get(peer.name), 0, 0
            peer.ordered = max(peer.ordered, round)
            if peer.joined:
                peer.last_heard = now
            if peer.request:
                self._send_request(peer) if peer.joined else self._prompt(peer)
        next_check = now + self._settings.heartbeat_s / 2
        next_report = now + self._settings.heartbeat_s
        while len(self._replies) < len(requests) and now < deadline:
            event = await self._link.receive(min(next_check, deadline) - now)
            now = self._clock.monotonic()
            if isinstance(event, Packet):
                self._receive(event)
                if self._replies:
                    deadline = min(deadline, now + patience_s)
            elif isinstance(event, Connected):
                if self._settings.loop:
                    self._settings.loop.presence.reconnected()
                for peer in self._pending():
                    peer.last_heard, peer.losses = now, 0
                    self._prompt(peer)
            if now >= next_check:
                next_check = now + self._settings.heartbeat_s / 2
                self._check_silence(now)
            if now >= next_report and round and self._pending():
                next_report = now + 2 * self._settings.heartbeat_s
                self._settings.report(self.waiting())
        return self._replies

    def is_there(self, peer: Peer) -> bool:
        return peer.joined and self._clock.monotonic() - peer.last_heard < 2 * self._settings.heartbeat_s

    def waiting(self) -> Waiting:
        there = {peer.name: self.is_there(peer) for peer in self._pending()}
        solving, away = (tuple(name for name in there if there[name] is wanted) for wanted in (True, False))
        return Waiting(round=self._round, solving=solving, away=away)

    def send(self, peer: Peer, message: e.Message, kind: str | None = None) -> int:
        payload = encode(message, self._settings.codec, peer.sent, peer.revision)
        packet = Packet(self._topics.down(peer.name), payload, retained=isinstance(message, e.Close))
        if not (size := self._link.send(packet)):
            return 0
        self.ledger.enter(peer.name, "cloud", "down", self._round, kind or message.kind, size)
        return size

    def _pending(self) -> list[Peer]:
        return [peer for peer in self.peers.values() if peer.request]

    @property
    def _over(self) -> bool:
        return self._journal.state.ending is not None

    def _check_silence(self, now: float) -> None:
        wait_s, loop = self._settings.wait_s, self._settings.loop
        if self._link.down_since is not None:
            if now - self._link.down_since > wait_s and not (self._over or loop):
                raise self._link.unreachable(wait_s)
            return
        if not self._over and (away := [peer for peer in self._pending() if now - peer.last_heard > wait_s]):
            names = ", ".join(peer.name for peer in away)
            subject = f"region {names} has" if len(away) == 1 else f"regions {names} have"
            clues = "".join(map(self._clue, away))
            advice = "Check that mries-edge runs there and reaches the same broker."
            if loop:
                for peer in away:
                    loop.presence.set(peer.name, online=False)
            reason = f"The {subject} been silent for {round(wait_s, 2):g} s. {advice}{clues}"
            raise Halt(reason, ExitCode.UNREACHABLE, (peer.name for peer in away))
        for peer in self._pending():
            if now - max(peer.last_heard, peer.last_prompted) > _SILENT_HEARTBEATS * self._settings.heartbeat_s:
                self._prompt(peer)

    def _clue(self, peer: Peer) -> str:
        if peer.other_version:
            return f" {_other_version(peer)}"
        if peer.greeted and (size := peer.unconfirmed_bytes.get("invite")):
            return f" {peer.name} greeted, but did not reply to an invitation of {size} bytes. {_CHECK_LIMITS}"
        return self._link.advice(self._topics.up(peer.name))

    def _prompt(self, peer: Peer, with_terms: bool = False) -> None:
        if self._over:
            self._send_request(peer)
            return
        peer.polls += 1
        loop = self._settings.loop
        horizon, kept, now = loop.horizon if loop else None, 0, None
        if loop and loop.presence.memos.reaches(peer.name):
            now = round(self._clock.now().timestamp())
            if not peer.needs_all_prices:
                horizon, kept = loop.shortened.get(peer.name, (horizon, 0))
        peer.was_spared_prices = bool(kept)
        invite = e.Invite(
            version=2 if loop else 1,
            run=self._run,
            poll=peer.polls,
            method=self._settings.method,
            digest=peer.digest,
            heartbeat_s=self._settings.heartbeat_s,
            committed=self._journal.state.committed,
            terms=peer.terms if with_terms else None,
            horizon=horizon,
            now=now,
            kept=kept or None,
        )
        peer.unconfirmed_bytes[invite.kind] = self.send(peer, invite)
        peer.last_prompted = self._clock.monotonic()

    def _send_request(self, peer: Peer) -> None:
        if (request := peer.request) is None:
            return
        if peer.sends:
            peer.sent = History()
        peer.unconfirmed_bytes[request.kind] = self.send(peer, request, "repeat" if peer.sends else None)
        if isinstance(request, e.OrderMessage):
            peer.sent.add(request)
        peer.sends += 1
        peer.polls_at_send, peer.last_prompted = peer.polls, self._clock.monotonic()

    def _receive(self, packet: Packet) -> None:
        peer = self._by_topic.get(packet.topic)
        name, size = peer.name if peer else "", packet.size
        try:
            if peer is None:
                if self._settings.loop:
                    self._settings.loop.hear_outsider(packet)
                raise Dropped("wrong_topic")
            message = self._decode(peer, packet)
            if packet.retained and not isinstance(message, e.Closed):
                raise Dropped("stale")
            if peer.name not in self.peers and not isinstance(message, e.Probe | e.Memo):
                return
            self._handle(peer, message)
        except Dropped as dropped:
            # The broker keeps each region's confirmation of the previous run, which is no fault.
            if not (packet.retained and dropped.reason == "other_run"):
                self.dropped[dropped.reason] += 1
                kind = "repeat" if dropped.reason == "repeated" else "dropped"
                self.ledger.enter(name, "cloud", "up", self._round, kind, size)
            return
        self.ledger.enter(name, "cloud", "up", self._round, message.kind, size)
        if not isinstance(message, e.Gone | e.Probe):
            peer.last_heard = self._clock.monotonic()
            self.ledger.enter(name, "edge", "up", self._round, message.kind, size)
        if (cause := _REPLY_TO.get(message.kind)) and (size := peer.unconfirmed_bytes.pop(cause, 0)):
            self.ledger.enter(name, "edge", "down", self._round, cause, size)
        if isinstance(message, e.Closed):
            self.ledger.balance_agent(name, Meter(message.sent_bytes, message.received_bytes))

    def _decode(self, peer: Peer, packet: Packet) -> e.Message:
        try:
            message = decode(packet.opened(), peer.received)
        except MissingBase as header:
            if header.run != self._run:
                raise Dropped("other_run") from None
            peer.check_round(header.round)
            self._prompt(peer)
            raise
        if self._settings.loop and not packet.retained:
            self._settings.loop.presence.hear(peer.name, message)
        if getattr(message, "run", self._run) != self._run:
            raise Dropped("other_run")
        return message

    def _handle(self, peer: Peer, message: e.Message) -> None:
        match message:
            case e.AnswerMessage():
                peer.check_answer(message)
                peer.received.add(message)
                peer.answered = message.round
                self._accept(peer, message)
            case e.Prepared() | e.Closed():
                if peer.request is None or peer.request.kind != _REPLY_TO[message.kind]:
                    raise Dropped("repeated")
                self._accept(peer, message)
            case e.Billed():
                if not (isinstance(peer.request, e.Billing) and peer.request.stage == message.stage):
                    raise Dropped("repeated")
                self._accept(peer, message)
            case e.Ready():
                self._on_ready(peer, message)
            case e.Hello():
                self._on_hello(peer, message)
            case e.Heartbeat():
                if peer.request and not (message.solving and peer.joined):
                    self._prompt(peer)
                else:
                    self.send(peer, e.Heartbeat(run=self._run))
            case e.Gone():
                if peer.joined and not (self._over or self._settings.loop):
                    self._settings.report(Notice(text=f"{peer.name} lost its connection"))
                peer.joined, peer.losses = False, 0
            case e.Refusal():
                self._on_refusal(peer, message)
            case e.Probe():
                self.send(peer, message)
            case e.Memo():
                pass  # Its reader has had it.
            case _:
                raise Dropped("wrong_topic")

    def _accept(self, peer: Peer, reply: Reply) -> None:
        self._replies[peer.name], peer.request = reply, None

    def _on_hello(self, peer: Peer, hello: e.Hello) -> None:
        if hello.version == e.VERSION and (not self._settings.loop or hello.can_follow(self._settings.loop.horizon)):
            peer.greeted, peer.losses = True, 0
            self._prompt(peer)
            return
        peer.other_version = hello.version
        # A region that has joined did so in our version, and a stray greeting must not end its run.
        if peer.name in self._journal.state.sessions or self._over:
            raise Dropped("other_version")
        self.send(peer, e.Hello(version=e.LOOP_VERSION if hello.version == e.VERSION else e.VERSION))
        raise Halt(_other_version(peer), ExitCode.BAD_INPUT, [peer.name])

    def _on_ready(self, peer: Peer, ready: e.Ready) -> None:
        if not peer.poll_seen < ready.poll <= peer.polls:
            raise Dropped("repeated" if ready.poll == peer.poll_seen else "stale")
        peer.poll_seen, peer.greeted = ready.poll, False
        if self._over:
            return
        if ready.state == "differs" and peer.was_spared_prices:
            peer.needs_all_prices = True
            self._prompt(peer)
            return
        if ready.state == "differs":
            self._prompt(peer, with_terms=True)
            self._count_loss(
                peer, f"The terms, which differ from those of {peer.name},", peer.unconfirmed_bytes["invite"]
            )
            return
        known = self._journal.state.sessions.get(peer.name)
        if known not in (None, ready.session) or peer.has_lost_step(ready):
            raise CannotResume(f"{peer.name} has lost its checkpoint, changed its folder or followed another run")
        if known is None:
            self._journal.add_session(peer.name, ready.session)
        peer.joined, peer.revision = True, ready.revision
        if ready.state == "waiting" and ready.poll > peer.polls_at_send:
            if peer.sends and isinstance(peer.request, e.OrderMessage):
                if ready.answered < (round := peer.request.round):
                    self._count_loss(
                        peer, f"The order of round {round} to {peer.name}", peer.unconfirmed_bytes["order"]
                    )
                else:
                    self._count_loss(peer, f"The answer of round {round} from {peer.name}", ready.answer_bytes)
            self._send_request(peer)

    def _count_loss(self, peer: Peer, subject: str, size: int) -> None:
        """A broker drops a message that is too large without a word. `size` is 0 where it is not known."""
        peer.losses += 1
        if peer.losses > _MAX_LOSSES:
            lost = f"{subject} did not arrive in {peer.losses} attempts" + (f", with {size} bytes" if size else "")
            raise Halt(f"{lost}, though smaller messages do. {_CHECK_LIMITS}", ExitCode.UNREACHABLE, [peer.name])

    def _on_refusal(self, peer: Peer, refusal: e.Refusal) -> None:
        if self._over:
            raise Dropped("stale")
        if refusal.cause == "terms":
            advice = "Give both folders of the same split."
            if not self._settings.loop:
                advice = "Give both the same horizon and prices, and folders of the same split."
                advice += " With --every, the aggregator hands out the prices."
            reason = f"The region {peer.name} is refused: {refusal.difference}. {advice}"
            raise Halt(reason, ExitCode.BAD_INPUT, [peer.name])
        words, exit_code = _CAUSES[refusal.cause]
        raise Halt(f"The region {peer.name} {words}.", exit_code, [peer.name] if refusal.cause != "check" else [])


def _other_version(peer: Peer) -> str:
    if peer.other_version == e.VERSION:
        return (
            f"The region {peer.name} runs a release of mries that cannot follow --every, or not with this tariff. "
            "Upgrade mries there."
        )
    return (
        f"The region {peer.name} speaks protocol version {peer.other_version}, and the aggregator version "
        f"{e.VERSION}. Install the same release of mries on both."
    )
