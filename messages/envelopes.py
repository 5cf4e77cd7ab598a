"""Every message of the protocol. Each is safe to repeat, and all that belong to a run name it."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from messages.horizon import Horizon
from messages.limits import MAX_ROUND, MAX_STEPS, MAX_TEXT, MAX_TOTALS
from messages.rounds import Answer, Extensible, Order
from messages.system import DistributedMethod, Frozen
from messages.tariff import PARTS
from messages.terms import Terms
from mries_common.errors import ExitCode

VERSION = 1
LOOP_VERSION = 2
"""Of an invitation with a horizon. An agent that cannot follow the loop replies with its greeting."""
RUN_BYTES = 6
REVISION = 2
"""Rises with each addition that the aggregator may use only with agents that know it. 1 brought numbered fields."""
MEMO_REVISION = 2

RunId = Annotated[str, Field(pattern=rf"^[0-9a-f]{{{2 * RUN_BYTES}}}$")]
Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
Round = Annotated[int, Field(ge=1, le=MAX_ROUND)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Text = Annotated[str, Field(max_length=MAX_TEXT)]
Body = Annotated[
    bytes,
    BeforeValidator(lambda body: bytes.fromhex(body) if isinstance(body, str) else body),
    PlainSerializer(bytes.hex, when_used="json"),
]


class Envelope(Extensible):
    version: Literal[1] = 1


class Hello(Frozen):
    """From an agent: invite me. From either end: this is my version. It is JSON of this form in every version."""

    version: Annotated[int, Field(ge=1, lt=2**16)] = VERSION
    kind: Literal["hello"] = "hello"
    loop: bool = True
    """Whether it can follow the loop. A greeting that lacks this field means no."""
    parts: int = len(PARTS)
    """How many parts of a tariff it knows. A greeting that lacks this field means 0."""
    revision: Count = REVISION
    """A greeting that lacks this field means 0."""

    def can_follow(self, horizon: Horizon) -> bool:
        return self.loop and (not horizon.more_parts or self.parts >= len(PARTS))


class Gone(Envelope):
    """An agent's last will, which the broker sends when the connection breaks."""

    kind: Literal["gone"] = "gone"


class Probe(Envelope):
    """A self-test. The aggregator sends it back."""

    kind: Literal["probe"] = "probe"
    nonce: Digest


class Memo(Envelope):
    """It belongs to no run, and may come at any time. See `messages.memos`."""

    kind: Literal["memo"] = "memo"
    subject: Annotated[int, Field(ge=0, lt=256)]
    body: Body


class Invite(Extensible):
    """Asks a region where it stands. It opens a run, and follows every reconnection and silence."""

    version: Literal[1, 2] = 1
    kind: Literal["invite"] = "invite"
    run: RunId
    poll: Count
    method: DistributedMethod
    digest: Digest
    heartbeat_s: Annotated[float, Field(ge=0.01, le=3600)]
    committed: RunId | None
    """The latest committed run, for a region that missed its end."""
    terms: Terms | None = None
    """Sent only to a region whose digest differs."""
    horizon: Horizon | None = None
    """Makes the run a plan of the loop."""
    now: Annotated[int, Field(ge=0, lt=2**36)] | None = None
    """The aggregator's time, in seconds since 1970. Only in a plan, and only to an agent that knows memos."""
    kept: Annotated[int, Field(ge=1, le=MAX_STEPS)] | None = None
    """With `now`: the plan begins this many steps before `horizon`, and they keep their prices of `committed`."""

    @model_validator(mode="after")
    def _version_fits(self) -> Self:
        if (self.version == LOOP_VERSION) != (self.horizon is not None):
            raise ValueError(f"an invitation has version {LOOP_VERSION} exactly if it has a horizon")
        return self


class Ready(Envelope):
    """The reply to an invitation."""

    kind: Literal["ready"] = "ready"
    run: RunId
    poll: Count
    state: Literal["waiting", "solving", "differs", "lost"]
    answered: Count
    """The latest round that the region has answered."""
    session: Digest
    """Looks random. It changes when the region's inputs change or it loses its checkpoint."""
    answer_bytes: Count = 0
    """The size of that answer, once it has had to be repeated."""
    revision: Count = 0
    """The agent's `REVISION`."""


class Refusal(Envelope):
    kind: Literal["refusal"] = "refusal"
    run: RunId
    cause: Literal["terms", "folder", "solver", "disk", "check", "keys", "clock"]
    difference: Text = ""
    """Only for `terms`. What is wrong with a folder or a solve stays on the board."""


class Heartbeat(Envelope):
    kind: Literal["heartbeat"] = "heartbeat"
    run: RunId
    solving: bool = False


class OrderMessage(Envelope):
    kind: Literal["order"] = "order"
    run: RunId
    round: Round
    order: Order


class AnswerMessage(Envelope):
    kind: Literal["answer"] = "answer"
    run: RunId
    round: Round
    answer: Answer
    masked: Annotated[tuple[Annotated[int, Field(ge=0, lt=2**64)], ...], Field(max_length=MAX_TOTALS)] = ()


class Prepare(Envelope):
    """Store the schedule of this round, but do not use it yet."""

    kind: Literal["prepare"] = "prepare"
    run: RunId
    best_round: Round


class Prepared(Envelope):
    kind: Literal["prepared"] = "prepared"
    run: RunId
    is_short: bool = False
    """Whether a load or a reserve gives way in it. Which one, when and by how much stays on the board."""


class Billing(Envelope):
    """Between the preparing of a one-off run and its end: a paper of `messages.settlement.papers`."""

    kind: Literal["billing"] = "billing"
    run: RunId
    stage: Annotated[int, Field(ge=0, lt=256)]
    paper: Body


class Billed(Envelope):
    kind: Literal["billed"] = "billed"
    run: RunId
    stage: Annotated[int, Field(ge=0, lt=256)]
    paper: Body


class Close(Envelope):
    """The run is over. If `committed` names it, every region has stored its schedule and now puts it in place."""

    kind: Literal["close"] = "close"
    run: RunId
    exit_code: ExitCode
    committed: RunId | None
    reason: Text = ""


class Closed(Envelope):
    """Confirms the end, with the MQTT bytes that the agent's connections carried since its previous run."""

    kind: Literal["closed"] = "closed"
    run: RunId
    sent_bytes: Count
    received_bytes: Count


Message = (
    Hello
    | Gone
    | Probe
    | Memo
    | Invite
    | Ready
    | Refusal
    | Heartbeat
    | OrderMessage
    | AnswerMessage
    | Prepare
    | Prepared
    | Billing
    | Billed
    | Close
    | Closed
)
