"""Drive the agents' solvers and the aggregator's method in one process, with no broker between them."""

from dataclasses import dataclass

from cloud_broker.methods.coordinator import Coordinator
from cloud_broker.record import Exchange
from cloud_broker.results import Verdict
from edge_agent.schedule import DECISIONS, Schedule
from edge_agent.solving.region import RegionSolver
from sim.partition import partition


@dataclass
class Driven:
    verdict: Verdict
    schedule: Schedule | None
    stats: list
    rounds: list
    """(orders, answers) of each round."""
    solvers: dict

    @property
    def transcript(self):
        return [
            Exchange(round=number, region=region, order=order, answer=answers[region])
            for number, (orders, answers) in enumerate(self.rounds, start=1)
            for region, order in orders.items()
        ]


def drive(case, method="staged", max_rounds=None, on_round=None, **options):
    cut = partition(case)
    solvers = {name: RegionSolver(region, method) for name, region in cut.regions.items()}
    coordinator = Coordinator(cut.system, method, max_rounds, **options)
    stats, rounds = [], []
    while coordinator.verdict is None:
        orders = coordinator.orders
        replies = {name: solvers[name].answer(coordinator.round, order) for name, order in orders.items()}
        answers = {name: answer for name, (answer, _) in replies.items()}
        rounds.append((orders, answers))
        stats.append(coordinator.advance(answers, sum(totals for _, totals in replies.values())))
        if on_round:
            on_round(coordinator, stats[-1], answers)
    verdict, schedule = coordinator.verdict, None
    if verdict.status == "feasible":
        series = {}
        for solver in solvers.values():
            series |= solver.schedule(verdict.best_round).series
        schedule = Schedule(case.times, {k: v for k, v in series.items() if (k.kind, k.quantity) in DECISIONS})
    return Driven(verdict, schedule, stats, rounds, solvers)
