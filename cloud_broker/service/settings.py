"""Everything that one run of the aggregator is given."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cloud_broker.events import Event
from messages.encoding.codec import Codec
from messages.mqtt.link import Endpoint
from messages.system import DistributedMethod, System

_LONGEST_HEARTBEAT_S = 5.0
_SHORTEST_HEARTBEAT_S = 0.05


@dataclass(frozen=True)
class Settings:
    system: System
    endpoint: Endpoint
    out: Path
    report: Callable[[Event], None]
    method: DistributedMethod
    max_rounds: int | None
    codec: Codec
    wait_s: float
    time_limit_s: float

    @property
    def heartbeat_s(self) -> float:
        return max(min(self.wait_s / 4, _LONGEST_HEARTBEAT_S), _SHORTEST_HEARTBEAT_S)

    @property
    def inputs_digest(self) -> str:
        """Of all that a resumed run must share with its beginning."""
        inputs = (self.system.model_dump_json(), self.method, self.max_rounds, self.endpoint.credentials.masks.deal)
        return hashlib.sha256(ascii(inputs).encode()).hexdigest()[:16]
