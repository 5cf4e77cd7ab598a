"""The loop's status as Prometheus metrics."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime

from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cloud_broker.plans import LoopStatus
from cloud_broker.status.health import Health, plan_age_s

_PROCESS = ProcessCollector(registry=None)


@dataclass(frozen=True)
class Metrics(Collector):
    """One scrape. Those of the plan are left out until a plan is committed."""

    status: LoopStatus
    health: Health
    now: datetime

    def collect(self) -> Iterator[Metric]:
        status = self.status
        yield _gauge("healthy", "1 unless the health check fails.", self.health.state != "failing")
        yield _gauge("broker_connected", "1 if the aggregator has its broker.", status.broker_connected)
        online = GaugeMetricFamily("mries_region_online", "1 if the region's agent is connected.", labels=["region"])
        yield _by_label(online, status.online)
        alarms = GaugeMetricFamily(
            "mries_region_alarms", "How many kinds of alarm its board reports.", labels=["region"]
        )
        yield _by_label(alarms, {region: len(active) for region, active in status.alarms.items()})
        plans = CounterMetricFamily("mries_plans", "Plans, by how they ended.", labels=["outcome"])
        yield _by_label(plans, {"committed": status.plans_committed, "failed": status.plans_failed})
        yield CounterMetricFamily("mries_edge_bytes", "MQTT bytes on the agents' links.", status.total_edge_bytes)
        yield CounterMetricFamily("mries_wire_bytes", "MQTT bytes on all links.", status.total_wire_bytes)
        if plan := status.standing:
            yield _gauge("plan_age_seconds", "Since the plan in force was made.", plan_age_s(status, self.now) or 0.0)
            yield _gauge("plan_remaining_seconds", "Until it runs out.", max((plan.end - self.now).total_seconds(), 0))
            yield _gauge("plan_rounds", "The rounds that it took.", plan.rounds)
            yield _gauge("plan_duration_seconds", "The time that it took.", plan.seconds)
            yield _gauge("plan_edge_bytes", "Its MQTT bytes on the agents' links.", plan.edge_bytes)
            yield _gauge("plan_filled_steps", "Its steps whose prices were not yet published.", plan.filled_steps)
            if plan.cost is not None:
                yield _gauge("plan_cost", "Its cost over its horizon, in the case's currency.", plan.cost)
            assumed = GaugeMetricFamily("mries_region_assumed", "1 if it assumes the region's part.", labels=["region"])
            yield _by_label(assumed, {region: region in plan.absent for region in status.online})
        yield from _PROCESS.collect()


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"mries_{name}", meaning, float(value))


def _by_label(family: GaugeMetricFamily | CounterMetricFamily, values: Mapping[str, float]) -> Metric:
    for label, value in values.items():
        family.add_metric([label], float(value))
    return family
