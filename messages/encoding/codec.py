"""Messages as bytes: readable JSON, or a binary frame that starts with the version and the kind."""

import json
from collections.abc import Callable
from typing import Any, Literal

from pydantic import ValidationError

from messages import envelopes as e
from messages.earlier_releases import frames as earlier
from messages.earlier_releases.stored import migrated_order
from messages.encoding.bits import BitReader, BitWriter
from messages.encoding.history import History, MissingBase, RoundMessage
from messages.encoding.round_frames import read_round, write_round
from messages.encoding.tariff_frames import pack_tariff, unpack_tariff
from messages.horizon import Horizon
from messages.limits import MAX_MESSAGE_BYTES, Dropped, DropReason

Codec = Literal["binary", "json"]

# A kind's code is its place here, so the order never changes.
_TYPES: tuple[type[e.Message], ...] = (
    *(e.OrderMessage, e.AnswerMessage, e.Gone, e.Probe, e.Invite, e.Ready, e.Refusal),
    *(e.Heartbeat, e.Prepare, e.Prepared, e.Close, e.Closed, e.Hello, e.OrderMessage, e.AnswerMessage, e.Memo),
    *(e.Billing, e.Billed),
)
_CODES = {kind: code for code, kind in enumerate(_TYPES)}
"""Orders and answers get the later of their two codes. The earlier stands for frames with no numbered fields."""
_BY_KIND = {kind.model_fields["kind"].default: kind for kind in _TYPES}
_HORIZON_FIELDS = [name for name in Horizon.model_fields if name != "tariff"]
_TARIFF_MARK = b"\0"
"""No JSON text holds it."""


def codec_of(payload: bytes) -> Codec:
    return "json" if payload.startswith(b"{") else "binary"


def encode(message: e.Message, codec: Codec, history: History | None = None, revision: int = e.REVISION) -> bytes:
    """`revision` is the receiver's."""
    if isinstance(message, e.OrderMessage) and not revision:
        if codec == "json":
            return earlier.order_as_json(message)
        return _round_frame(message, _TYPES.index(e.OrderMessage), earlier.write_order, history)
    left_out = earlier.fields_to_leave_out(message)
    if codec == "json" or isinstance(message, e.Hello):
        return message.model_dump_json(exclude=left_out).encode()
    if isinstance(message, RoundMessage):
        return _round_frame(message, _CODES[type(message)], write_round, history)
    if isinstance(message, e.Memo):
        return bytes((message.version, _CODES[e.Memo], message.subject)) + message.body
    if isinstance(message, e.Billing | e.Billed):
        return (
            bytes((message.version, _CODES[type(message)], message.stage)) + bytes.fromhex(message.run) + message.paper
        )
    fields, tail = message.model_dump(mode="json", exclude={"version", "kind", *left_out}), b""
    if isinstance(message, e.Invite) and message.horizon:
        fields["horizon"] = [fields["horizon"][name] for name in _HORIZON_FIELDS if name in fields["horizon"]]
        tail = _TARIFF_MARK + pack_tariff(message.horizon.tariff)
    head = bytes((message.version, _CODES[type(message)]))
    return head + json.dumps(list(fields.values()), separators=(",", ":"))[1:-1].encode() + tail


def _round_frame(message: RoundMessage, code: int, write: Callable[..., None], history: History | None) -> bytes:
    writer = BitWriter()
    writer.natural(message.round - 1)
    write(writer, message, history or History())
    return bytes((message.version, code)) + bytes.fromhex(message.run) + writer.to_bytes()


def decode(payload: bytes, history: History | None = None) -> e.Message:
    """Either codec. Raises Dropped, and nothing else, for bytes that are no valid message."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Dropped("oversized", f"{len(payload)} bytes")
    # Bytes that look like a later version's must bring a greeting, even if they begin like the loop's invitation.
    fault: DropReason = "other_version" if payload[:1] == bytes([e.LOOP_VERSION]) else "malformed"
    try:
        if codec_of(payload) == "json":
            return _from_json(json.loads(payload))
        return _from_binary(payload, history or History())
    except ValidationError as error:
        raise Dropped(fault, error.errors(include_input=False)[0]["msg"]) from None
    except (ValueError, RecursionError):
        raise Dropped(fault, "not valid JSON, or the wrong number of fields") from None


def _from_json(fields: dict[str, Any]) -> e.Message:
    kind, version = fields.get("kind"), fields.get("version")
    if not isinstance(kind, str) or not isinstance(version, int):
        raise Dropped("malformed", "no kind or version")
    if kind == "hello":
        # A later version may add fields to its greeting.
        counts = {name: fields.get(name, 0) for name in ("parts", "revision")}
        return e.Hello(version=version, loop=fields.get("loop") is True, **counts)
    _check_version(version, _BY_KIND.get(kind))
    if kind not in _BY_KIND:
        raise Dropped("malformed", "an unknown kind")
    if kind == "order":
        fields["order"] = migrated_order(fields.get("order"))
    return _BY_KIND[kind].model_validate(fields)


def _check_version(version: int, kind: type[e.Message] | None) -> None:
    if version != e.VERSION and (version, kind) != (e.LOOP_VERSION, e.Invite):
        raise Dropped("other_version")


def _from_binary(payload: bytes, history: History) -> e.Message:
    if len(payload) < 2:
        raise Dropped("malformed", "an unknown kind")
    kind, body = _TYPES[payload[1]] if payload[1] < len(_TYPES) else None, payload[2:]
    _check_version(payload[0], kind)
    if kind is None:
        raise Dropped("malformed", "an unknown kind")
    if kind in (e.OrderMessage, e.AnswerMessage):
        read = read_round if payload[1] == _CODES[kind] else earlier.read_round
        return _from_round_frame(kind is e.OrderMessage, read, body, history)
    if kind is e.Memo:
        return e.Memo(subject=body[0] if body else -1, body=body[1:])
    if kind is e.Billing or kind is e.Billed:
        return kind(stage=body[0] if body else -1, run=body[1 : 1 + e.RUN_BYTES].hex(), paper=body[1 + e.RUN_BYTES :])
    text, mark, tariff = body.partition(_TARIFF_MARK)
    values = json.loads(b"[" + text + b"]")
    # Fields are added at the end, with a default. So a sender may know fewer of them, or more.
    fields = dict(zip(list(kind.model_fields)[2:], values, strict=False), version=payload[0])
    if mark:
        if not isinstance(horizon := fields.get("horizon"), list):
            raise Dropped("malformed", "a tariff with no horizon")
        # The last is left out while it is empty. More than are known would be a tariff that is only half understood.
        names = _HORIZON_FIELDS[: max(len(horizon), len(_HORIZON_FIELDS) - 1)]
        fields["horizon"] = dict(zip(names, horizon, strict=True), tariff=unpack_tariff(tariff))
    return kind.model_validate(fields)


def _from_round_frame(is_order: bool, read: Callable[..., RoundMessage], body: bytes, history: History) -> RoundMessage:
    run, reader = body[: e.RUN_BYTES].hex(), BitReader(body[e.RUN_BYTES :])
    round = reader.natural() + 1
    try:
        return read(reader, is_order, run, round, history)
    except Dropped as dropped:
        if dropped.reason == "gap":
            raise MissingBase("order" if is_order else "answer", run, round) from None
        raise
