"""What the aggregator knows of one region during a run."""

from dataclasses import dataclass, field

from messages.encoding.history import History
from messages.envelopes import AnswerMessage, Billed, Billing, Close, Closed, OrderMessage, Prepare, Prepared, Ready
from messages.limits import Dropped
from messages.system import DistributedMethod, System, channels
from messages.terms import Terms

Request = OrderMessage | Prepare | Billing | Close
Reply = AnswerMessage | Prepared | Billed | Closed


@dataclass
class Peer:
    name: str
    terms: Terms
    shape: tuple[int, int]
    """Of the region's answers."""
    answered: int
    """The latest round whose answer was accepted."""
    polls: int
    """The number of the latest invitation."""
    last_heard: float
    request: Request | None = None
    """What the region has yet to reply to."""
    sends: int = 0
    """How often the request was sent."""
    losses: int = 0
    """How often in a row the request or its reply was lost, though no connection broke."""
    greeted: bool = False
    """Whether it has asked for an invitation, and not replied to one since."""
    joined: bool = False
    """Whether it is known to be there and in step. If not, it gets an invitation before any request."""
    was_spared_prices: bool = False
    """Whether its latest invitation left out the prices of the last plan."""
    needs_all_prices: bool = False
    other_version: int | None = None
    revision: int = 0
    """Of the protocol, as its latest `ready` gave it."""
    sent: History = field(default_factory=History)
    received: History = field(default_factory=History)
    last_prompted: float = 0.0
    unconfirmed_bytes: dict[str, int] = field(default_factory=dict)
    """The size of the latest message of each kind, to enter for the agent's connection once a reply proves it."""

    def __post_init__(self) -> None:
        self.digest = self.terms.digest
        self.poll_seen = self.polls_at_send = self.polls
        self.ordered = self.answered
        """The latest round whose order it may have received."""

    def rewind(self) -> None:
        """Forget the latest answer, and that its order was sent."""
        self.answered -= 1
        self.sent, self.received = History(), History()

    def check_round(self, round: int) -> None:
        if round <= self.answered:
            raise Dropped("repeated" if round == self.answered else "stale")
        if not isinstance(self.request, OrderMessage) or round != self.request.round:
            raise Dropped("gap")

    def check_answer(self, message: AnswerMessage) -> None:
        self.check_round(message.round)
        assert isinstance(self.request, OrderMessage)
        answer = message.answer
        if (
            answer.values.shape not in ((0, 0), self.shape)
            or len(message.masked) != self.request.order.totals
            or (answer.step or 0) >= self.shape[1]
        ):
            raise Dropped("wrong_shape")

    def has_lost_step(self, ready: Ready) -> bool:
        """Whether the two ends' checkpoints are too far apart for the run to go on."""
        return ready.state == "lost" or not self.answered <= ready.answered <= self.ordered


def new_peer(
    system: System, region: str, method: DistributedMethod, deal: str, answered: int, polls: int, now: float
) -> Peer:
    # Validation would copy the horizon and the prices for every region.
    terms = Terms.model_construct(
        deal=deal,
        regions=len(system.regions),
        times=system.times,
        step_hours=system.step_hours,
        electricity_price=system.electricity_price,
        gas_price=system.gas_price,
        boundaries=system.boundaries_of(region),
    )
    return Peer(region, terms, (len(channels(terms.boundaries, method)), len(system.times)), answered, polls, now)
