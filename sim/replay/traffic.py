"""All that the processes of a replay would send in a deployment, from what their connections tell the clock."""

from collections.abc import Callable, Collection

from mries_common.programs.flags import KEEPALIVE_S, QUIET_KEEPALIVE_S
from sim.measure.link_use import LinkCounter, LinkUse
from sim.replay.shared_clock import MqttEvent

AGGREGATOR = "The aggregator"
"""Its name among the parties."""


class Traffic:
    def __init__(self, now_s: Callable[[], float]) -> None:
        self._now_s = now_s
        self._counters: dict[tuple[str, int], LinkCounter] = {}

    def note(self, party: str, event: MqttEvent) -> None:
        if (counter := self._counters.get((party, event.connection))) is None:
            keepalive_s = KEEPALIVE_S if party == AGGREGATOR else QUIET_KEEPALIVE_S
            counter = self._counters[party, event.connection] = LinkCounter(keepalive_s)
        match event.kind:
            case "subscribed":
                counter.connected(self._now_s())
            case "disconnected":
                counter.disconnected(self._now_s())
            case "published" | "received":
                counter.published()
            case "wrote" | "read":
                counter.carried(self._now_s(), event.size, is_written=event.kind == "wrote")

    def so_far(self) -> tuple[LinkUse, LinkUse]:
        """On the agents' links, and on the aggregator's. The sites' own brokers do not count."""
        parties = {party for party, _ in self._counters}
        return self._of(parties - {AGGREGATOR}), self._of({AGGREGATOR})

    def _of(self, parties: Collection[str]) -> LinkUse:
        now_s = self._now_s()
        return LinkUse.total(each.use(now_s) for (party, _), each in self._counters.items() if party in parties)
