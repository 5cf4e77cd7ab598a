"""Messages as bytes: readable JSON, or a binary frame that starts with the version and the kind."""

import json
from typing import Any, Literal

from pydantic import ValidationError

from messages import envelopes as e
from messages.encoding.round_frames import History, RoundMessage, pack_round, unpack_round
from messages.limits import MAX_MESSAGE_BYTES, Dropped

Codec = Literal["binary", "json"]

# A kind's code is its place here, so the order never changes.
_TYPES: tuple[type[e.Message], ...] = (
    *(e.OrderMessage, e.AnswerMessage, e.Gone, e.Probe, e.Invite, e.Ready, e.Refusal),
    *(e.Heartbeat, e.Prepare, e.Prepared, e.Close, e.Closed, e.Hello),
)
_BY_KIND = {kind.model_fields["kind"].default: kind for kind in _TYPES}


def codec_of(payload: bytes) -> Codec:
    return "json" if payload.startswith(b"{") else "binary"


def encode(message: e.Message, codec: Codec, history: History | None = None) -> bytes:
    if codec == "json" or isinstance(message, e.Hello):
        return message.model_dump_json().encode()
    head = bytes((e.VERSION, _TYPES.index(type(message))))
    if isinstance(message, RoundMessage):
        return head + bytes.fromhex(message.run) + pack_round(message, history or History())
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
        return unpack_round(kind is e.OrderMessage, body, history)
    names = [name for name in kind.model_fields if name not in ("version", "kind")]
    return kind.model_validate(dict(zip(names, json.loads(b"[" + body + b"]"), strict=True)))
