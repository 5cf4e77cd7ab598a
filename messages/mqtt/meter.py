"""Count MQTT bytes: every packet with its headers, but not the TCP or TLS around it."""

from dataclasses import dataclass

PUBACK_BYTES = 4
DISCONNECT_BYTES = 2


@dataclass
class Meter:
    """What a client's sockets carried, over all its connections."""

    sent_bytes: int = 0
    received_bytes: int = 0


def publish_bytes(topic: str, payload_bytes: int, qos: int = 0) -> int:
    """The size of a PUBLISH packet of MQTT 3.1.1: type, remaining length, topic, packet id and payload."""
    remaining = 2 + len(topic.encode()) + (2 if qos else 0) + payload_bytes
    return 1 + -(-remaining.bit_length() // 7) + remaining
