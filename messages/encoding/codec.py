"""Messages as bytes: readable JSON, or a binary frame that starts with the version and the kind."""

import json
from typing import Any, Literal, get_args

from pydantic import ValidationError

from messages import envelopes as e
from messages.encoding.bits import BitReader, BitWriter
from messages.encoding.packing import read_matrix, write_matrix
from messages.limits import MAX_MESSAGE_BYTES, MAX_TOTALS, Dropped
from messages.rounds import Answer, Array, Order

Codec = Literal["binary", "json"]
RoundMessage = e.OrderMessage | e.AnswerMessage

# A kind's code is its place here, so the order never changes.
_TYPES: tuple[type[e.Message], ...] = (
    *(e.OrderMessage, e.AnswerMessage, e.Gone, e.Probe, e.Invite, e.Ready, e.Refusal),
    *(e.Heartbeat, e.Prepare, e.Prepared, e.Close, e.Closed, e.Hello),
)
_BY_KIND = {kind.model_fields["kind"].default: kind for kind in _TYPES}
_TASKS = get_args(Order.model_fields["task"].annotation)
_OUTCOMES = get_args(Answer.model_fields["outcome"].annotation)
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
    """Some tasks put prices in the target. They get a base of their own, and leave the target's alone."""
    return {name: name for name in _ORDER_MATRICES} | ({"target": "prices"} if task in _PRICED_TASKS else {})


def codec_of(payload: bytes) -> Codec:
    return "json" if payload.startswith(b"{") else "binary"


def encode(message: e.Message, codec: Codec, history: History | None = None) -> bytes:
    if codec == "json" or isinstance(message, e.Hello):
        return message.model_dump_json().encode()
    head = bytes((e.VERSION, _TYPES.index(type(message))))
    if isinstance(message, RoundMessage):
        return head + bytes.fromhex(message.run) + _pack_round(message, history or History())
    fields = list(message.model_dump(mode="json", exclude={"version", "kind"}).values())
    return head + json.dumps(fields, separators=(",", ":"))[1:-1].encode()


def decode(payload: bytes, history: History | None = None) -> e.Message:
    """Either codec. Raises Dropped, and nothing else, for bytes that are no valid message."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Dropped("oversized", f"{len(payload)} bytes")
    try:
        if codec_of(payload) == "json":
            return _from_json(json.loads(payload))
        return _from_binary(payload, history or History())
    except ValidationError as error:
        raise Dropped("malformed", error.errors(include_input=False)[0]["msg"]) from None
    except (ValueError, RecursionError):
        raise Dropped("malformed", "not valid JSON, or the wrong number of fields") from None


def _from_json(fields: dict[str, Any]) -> e.Message:
    kind, version = fields.get("kind"), fields.get("version")
    if not isinstance(kind, str) or not isinstance(version, int):
        raise Dropped("malformed", "no kind or version")
    if kind == "hello":
        # A later version may add fields to its greeting.
        return e.Hello(version=version)
    if version != e.VERSION:
        raise Dropped("other_version")
    if kind not in _BY_KIND:
        raise Dropped("malformed", "an unknown kind")
    return _BY_KIND[kind].model_validate(fields)


def _from_binary(payload: bytes, history: History) -> e.Message:
    if len(payload) >= 2 and payload[0] != e.VERSION:
        raise Dropped("other_version")
    if len(payload) < 2 or payload[1] >= len(_TYPES):
        raise Dropped("malformed", "an unknown kind")
    kind, body = _TYPES[payload[1]], payload[2:]
    if kind in (e.OrderMessage, e.AnswerMessage):
        return _unpack_round(kind is e.OrderMessage, body, history)
    names = [name for name in kind.model_fields if name not in ("version", "kind")]
    return kind.model_validate(dict(zip(names, json.loads(b"[" + body + b"]"), strict=True)))


def _pack_round(message: RoundMessage, history: History) -> bytes:
    writer = BitWriter()
    writer.natural(message.round - 1)
    if isinstance(message, e.OrderMessage):
        order = message.order
        numbers = [_TASKS.index(order.task), order.best_round, order.totals]
        words: tuple[int, ...] = ()
    else:
        answer, words = message.answer, message.masked
        numbers = [_OUTCOMES.index(answer.outcome), 0 if answer.step is None else answer.step + 1, len(words)]
    for number in numbers:
        writer.natural(number)
    for word in words:
        writer.fixed(word, 64)
    bases = history.bases(message.run, message.round)
    for name, matrix in matrices_of(message).items():
        write_matrix(writer, matrix, bases.get(name))
    return writer.to_bytes()


def _unpack_round(is_order: bool, body: bytes, history: History) -> RoundMessage:
    run, reader = body[: e.RUN_BYTES].hex(), BitReader(body[e.RUN_BYTES :])
    round = reader.natural() + 1
    code, detail, totals = reader.natural(), reader.natural(), reader.natural()
    if code >= len(_TASKS if is_order else _OUTCOMES) or totals > MAX_TOTALS:
        raise Dropped("malformed", "an unknown task or outcome, or too many totals")
    words = () if is_order else tuple(reader.fixed(64) for _ in range(totals))
    bases = history.bases(run, round)
    keys = _base_keys(_TASKS[code]) if is_order else {"values": "values"}
    try:
        matrices = {name: read_matrix(reader, bases.get(key)) for name, key in keys.items()}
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
