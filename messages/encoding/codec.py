"""Messages as bytes: readable JSON, or a binary frame that starts with the version and the kind."""

import json
from itertools import takewhile
from typing import Any, Literal

from pydantic import ValidationError

from messages import envelopes as e
from messages.encoding.round_frames import History, RoundMessage, pack_round, unpack_round
from messages.encoding.tariff_frames import pack_tariff, unpack_tariff
from messages.horizon import Horizon
from messages.limits import MAX_MESSAGE_BYTES, Dropped, DropReason

Codec = Literal["binary", "json"]

# A kind's code is its place here, so the order never changes.
_TYPES: tuple[type[e.Message], ...] = (
    *(e.OrderMessage, e.AnswerMessage, e.Gone, e.Probe, e.Invite, e.Ready, e.Refusal),
    *(e.Heartbeat, e.Prepare, e.Prepared, e.Close, e.Closed, e.Hello),
)
_BY_KIND = {kind.model_fields["kind"].default: kind for kind in _TYPES}
_HORIZON_FIELDS = [name for name in Horizon.model_fields if name != "tariff"]
_TARIFF_MARK = b"\0"
"""No JSON text holds it."""


def codec_of(payload: bytes) -> Codec:
    return "json" if payload.startswith(b"{") else "binary"


def encode(message: e.Message, codec: Codec, history: History | None = None) -> bytes:
    if codec == "json" or isinstance(message, e.Hello):
        return message.model_dump_json(exclude=_unsent(message)).encode()
    head = bytes((message.version, _TYPES.index(type(message))))
    if isinstance(message, RoundMessage):
        return head + bytes.fromhex(message.run) + pack_round(message, history or History())
    fields, tail = message.model_dump(mode="json", exclude={"version", "kind", *_unsent(message)}), b""
    if isinstance(message, e.Invite) and message.horizon:
        fields["horizon"] = [fields["horizon"][name] for name in _HORIZON_FIELDS]
        tail = _TARIFF_MARK + pack_tariff(message.horizon.tariff)
    return head + json.dumps(list(fields.values()), separators=(",", ":"))[1:-1].encode() + tail


def _unsent(message: e.Message) -> set[str]:
    """The added fields at the end that have their default."""
    backwards = reversed(type(message).model_fields.items())
    unused = takewhile(lambda f: e.ADDED in f[1].metadata and getattr(message, f[0]) == f[1].default, backwards)
    return {name for name, _ in unused}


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
        return e.Hello(version=version, loop=fields.get("loop") is True)
    _check_version(version, _BY_KIND.get(kind))
    if kind not in _BY_KIND:
        raise Dropped("malformed", "an unknown kind")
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
        return unpack_round(kind is e.OrderMessage, body, history)
    text, mark, tariff = body.partition(_TARIFF_MARK)
    values = json.loads(b"[" + text + b"]")
    names = [
        name
        for place, (name, info) in enumerate(list(kind.model_fields.items())[2:])
        if place < len(values) or e.ADDED not in info.metadata
    ]
    fields = dict(zip(names, values, strict=True), version=payload[0])
    if mark:
        if not isinstance(horizon := fields.get("horizon"), list):
            raise Dropped("malformed", "a tariff with no horizon")
        fields["horizon"] = dict(zip(_HORIZON_FIELDS, horizon, strict=True), tariff=unpack_tariff(tariff))
    return kind.model_validate(fields)
