"""Everything that one run of the aggregator is given."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cloud_broker.events import Event
from cloud_broker.methods.stand_in import StandIn
from cloud_broker.methods.warm_start import WarmStart
from cloud_broker.results import Verdict
from cloud_broker.service.presence import Presence
from cloud_broker.settlement.contract import Contract
from messages.encoding.codec import Codec
from messages.horizon import Horizon
from messages.mqtt.link import Endpoint, Packet
from messages.system import DistributedMethod, System

_LONGEST_HEARTBEAT_S = 5.0
_SHORTEST_HEARTBEAT_S = 0.05
_CLOSING_S, _CLOSING_PER_REGION_S = 30.0, 2.0


@dataclass(frozen=True)
class Loop:
    """What makes a run one plan of the loop."""

    horizon: Horizon
    stand_ins: Mapping[str, StandIn]
    presence: Presence
    remember: Callable[[Verdict, WarmStart | None], None]
    """Called just before the commit."""
    hear_outsider: Callable[[Packet], None] = lambda packet: None
    """Gets what comes from outside the run, as from an owner that is about to join."""
    shortened: Mapping[str, tuple[Horizon, int]] = field(default_factory=dict)
    """For the regions that have the last plan's prices: what `Horizon.shortened` leaves to send."""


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
    loop: Loop | None = None
    contract: Contract | None = None
    """With it, a one-off run is settled before it ends."""
    effort: float = 1.0

    @property
    def stand_ins(self) -> Mapping[str, StandIn]:
        return self.loop.stand_ins if self.loop else {}

    @property
    def heartbeat_s(self) -> float:
        return max(min(self.wait_s / 4, _LONGEST_HEARTBEAT_S), _SHORTEST_HEARTBEAT_S)

    @property
    def closing_s(self) -> float:
        """For the regions to check their schedules, or to commit them. Hundreds may share one machine's cores."""
        return min(self.wait_s, max(_CLOSING_S, _CLOSING_PER_REGION_S * len(self.system.regions)))

    @property
    def inputs_digest(self) -> str:
        """Of all that a resumed run must share with its beginning."""
        # Without the fields at their defaults, so that adding one loses no checkpoint.
        unused = {name for name, info in System.model_fields.items() if getattr(self.system, name) == info.default}
        system = self.system.model_dump_json(exclude=unused)
        inputs = (system, self.method, self.max_rounds, self.endpoint.credentials.masks.deal)
        return hashlib.sha256((ascii(inputs) + "loop" * bool(self.loop)).encode()).hexdigest()[:16]
