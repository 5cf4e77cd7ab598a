"""The aggregator's side of the two published methods: `consensus` (Eq. 26-27) and `nested` (Eq. 28-30)."""

from cloud_broker.methods.consensus import Consensus
from cloud_broker.methods.exchange import Exchange, Rounds
from cloud_broker.results import Verdict
from messages.penalty import NO_WEIGHT, Form
from messages.system import DistributedMethod, System


def _exponent(form: Form) -> float:
    return NO_WEIGHT if form.is_joint else -3


def first_consensus(system: System, method: DistributedMethod) -> Consensus:
    return Consensus(system, method, _exponent)


def run(exchange: Exchange, method: DistributedMethod) -> Rounds[Verdict]:
    while True:
        replies = yield from exchange.solve(method, "nested" if method == "nested" else "mixed_integer")
        exchange.consensus.update()
        if exchange.keep_if_agreed(replies):
            return exchange.verdict("all regions agree")
        if exchange.rounds % 10 == 0:
            for side in exchange.consensus.sides.values():
                side.exponents = side.exponents + (side.exponents > NO_WEIGHT)
