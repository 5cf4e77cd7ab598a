"""The messages of the first two releases. Their agents know fields by position, and refuse any that they lack."""

import json
from typing import Any, get_args

from messages import envelopes as e
from messages.earlier_releases.stored import field_in_each_slot, in_slots
from messages.encoding.bits import BitReader, BitWriter
from messages.encoding.history import History, RoundMessage
from messages.encoding.packing import read_matrix, write_matrix
from messages.limits import MAX_TOTALS, Dropped
from messages.rounds import Answer, Order, Outcome, Task

GUESSED_PIPE_MINIMUM = 0.02
"""Agents of the first release give no pipe limits. The least flow is then taken as this share of the largest."""
_TASKS, _OUTCOMES = get_args(Task), get_args(Outcome)
# The second release adds this to an outcome's code when the traits follow the values.
_WITH_TRAITS = 4
_TRAITS = ("slopes", "reach", "pipe_limits")


def fields_to_leave_out(message: e.Message) -> set[str]:
    """An invitation goes out before the agent's release is known, and earlier ones lack its last fields."""
    last = ("horizon", "now", "kept") if isinstance(message, e.Invite) else ()
    return {name for name in last if getattr(message, name) is None}


def order_as_json(message: e.OrderMessage) -> bytes:
    fields = dict(message) | {"order": in_slots(message.order)}
    return json.dumps(fields, separators=(",", ":"), default=lambda matrix: matrix.tolist()).encode()


def write_order(writer: BitWriter, message: e.OrderMessage, history: History) -> None:
    order, bases = message.order, history.bases(message.run, message.round)
    for number in (_TASKS.index(order.task), order.best_round, order.totals):
        writer.natural(number)
    for name in field_in_each_slot(order.task).values():
        write_matrix(writer, getattr(order, name), bases.get(name))


def read_round(reader: BitReader, is_order: bool, run: str, round: int, history: History) -> RoundMessage:
    code, detail, totals = reader.natural(), reader.natural(), reader.natural()
    has_traits = not is_order and code >= _WITH_TRAITS
    code -= _WITH_TRAITS * has_traits
    if code >= len(_TASKS if is_order else _OUTCOMES) or totals > MAX_TOTALS:
        raise Dropped("malformed", "an unknown task or outcome, or too many totals")
    words = () if is_order else tuple(reader.fixed(64) for _ in range(totals))
    bases = history.bases(run, round)
    names = field_in_each_slot(_TASKS[code]).values() if is_order else ("values", *_TRAITS * has_traits)
    matrices: dict[str, Any] = {name: read_matrix(reader, bases.get(name)) for name in names}
    reader.finish()
    if is_order:
        order = Order(task=_TASKS[code], best_round=detail, totals=totals, **matrices)
        return e.OrderMessage(run=run, round=round, order=order)
    answer = Answer(outcome=_OUTCOMES[code], step=detail - 1 if detail else None, **matrices)
    return e.AnswerMessage(run=run, round=round, answer=answer, masked=words)
