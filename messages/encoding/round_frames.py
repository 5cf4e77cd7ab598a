"""Orders and answers as bits: each matrix goes as its change from the last one that was sent."""

from typing import get_args

import numpy as np

from messages import envelopes as e
from messages.encoding.bits import BitReader, BitWriter
from messages.encoding.packing import read_matrix, write_matrix
from messages.limits import MAX_TOTALS, Dropped
from messages.rounds import Answer, Array, Order

RoundMessage = e.OrderMessage | e.AnswerMessage

_TASKS = get_args(Order.model_fields["task"].annotation)
_OUTCOMES = get_args(Answer.model_fields["outcome"].annotation)
# Added to an outcome's code when a first answer's traits follow the values.
_WITH_SLOPES = 4
_TRAITS = ("slopes", "reach", "pipe_limits")
_ORDER_MATRICES = ("target", "stiffness", "direction", "reopen")
_PRICED_TASKS = ("bound", "prove")


class History:
    """The latest non-empty matrix of each field in one direction of one region's run: the bases of the next changes.

    Encoding and decoding only read it. Its owner adds the messages that it accepted or sent, so that a dropped
    message leaves no trace. A sender starts a new History to send a full frame.
    """

    def __init__(self) -> None:
        self.run = ""
        self.round = 0
        self._matrices: dict[str, Array] = {}

    def bases(self, run: str, round: int) -> dict[str, Array]:
        return self._matrices if (run, round) == (self.run, self.round + 1) else {}

    def add(self, message: RoundMessage) -> None:
        if (message.run, message.round) == (self.run, self.round):
            return
        latest = {name: matrix for name, matrix in matrices_of(message).items() if matrix.size}
        self._matrices = self.bases(message.run, message.round) | latest
        self.run, self.round = message.run, message.round


class MissingBase(Dropped):
    """A frame of changes that does not follow the receiver's history. Its header can still be read."""

    def __init__(self, kind: str, run: str, round: int) -> None:
        super().__init__("gap", f"{kind} of round {round} holds changes from matrices that were not received")
        self.kind, self.run, self.round = kind, run, round


def matrices_of(message: RoundMessage) -> dict[str, Array]:
    if isinstance(message, e.AnswerMessage):
        return {"values": message.answer.values}
    order = message.order
    return {key: getattr(order, name) for name, key in _base_keys(order.task).items()}


def _base_keys(task: str) -> dict[str, str]:
    """Some tasks put prices in the target, and currents in the stiffness. They get bases of their own."""
    priced = {"target": "prices", "stiffness": "currents"} if task in _PRICED_TASKS else {}
    return {name: name for name in _ORDER_MATRICES} | priced


def pack_round(message: RoundMessage, history: History) -> bytes:
    writer = BitWriter()
    writer.natural(message.round - 1)
    if isinstance(message, e.OrderMessage):
        order = message.order
        numbers = [_TASKS.index(order.task), order.best_round, order.totals]
        words: tuple[int, ...] = ()
    else:
        answer, words = message.answer, message.masked
        code = _OUTCOMES.index(answer.outcome) + _WITH_SLOPES * (answer.slopes is not None)
        numbers = [code, 0 if answer.step is None else answer.step + 1, len(words)]
    for number in numbers:
        writer.natural(number)
    for word in words:
        writer.fixed(word, 64)
    bases = history.bases(message.run, message.round)
    for name, matrix in matrices_of(message).items():
        write_matrix(writer, matrix, bases.get(name))
    if isinstance(message, e.AnswerMessage) and message.answer.slopes is not None:
        for trait in (getattr(message.answer, name) for name in _TRAITS):
            write_matrix(writer, np.zeros((0, 0)) if trait is None else trait, None)
    return writer.to_bytes()


def unpack_round(is_order: bool, body: bytes, history: History) -> RoundMessage:
    run, reader = body[: e.RUN_BYTES].hex(), BitReader(body[e.RUN_BYTES :])
    round = reader.natural() + 1
    code, detail, totals = reader.natural(), reader.natural(), reader.natural()
    has_slopes = not is_order and code >= _WITH_SLOPES
    code -= _WITH_SLOPES * has_slopes
    if code >= len(_TASKS if is_order else _OUTCOMES) or totals > MAX_TOTALS:
        raise Dropped("malformed", "an unknown task or outcome, or too many totals")
    words = () if is_order else tuple(reader.fixed(64) for _ in range(totals))
    bases = history.bases(run, round)
    keys = _base_keys(_TASKS[code]) if is_order else {"values": "values"}
    try:
        matrices = {name: read_matrix(reader, bases.get(key)) for name, key in keys.items()}
        if has_slopes:
            matrices |= {name: read_matrix(reader, None) for name in _TRAITS}
    except Dropped as dropped:
        if dropped.reason == "gap":
            raise MissingBase("order" if is_order else "answer", run, round) from None
        raise
    reader.finish()
    if is_order:
        order = Order(task=_TASKS[code], best_round=detail, totals=totals, **matrices)
        return e.OrderMessage(run=run, round=round, order=order)
    answer = Answer(outcome=_OUTCOMES[code], step=detail - 1 if detail else None, **matrices)
    return e.AnswerMessage(run=run, round=round, answer=answer, masked=words)
