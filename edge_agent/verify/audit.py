"""The worksheet of a verification: it hands out decisions, and collects states and broken limits."""

from collections import defaultdict

import numpy as np

from edge_agent.case import Case, Port
from edge_agent.schedule import DECISIONS, Key, Schedule
from edge_agent.verify.findings import TOLERANCES, Check, Fault, Unit
from messages.rounds import Array

LARGEST_DECISION_KW = 1e12
"""Beyond this a decision is nonsense, and its square would soon overflow."""


class Audit:
    def __init__(self, case: Case, schedule: Schedule) -> None:
        self.case, self.schedule = case, schedule
        self.states: dict[Key, Array] = {}
        self.faults: list[Fault] = []
        self.checks: dict[str, Check] = {}
        self._unread: dict[Key, list[Array]] = defaultdict(list)
        for key, values in schedule.series.items():
            if (key.kind, key.quantity) in DECISIONS or (key.kind == "boundary" and case.boundaries):
                self._unread[_identity(key)].append(np.asarray(values, dtype=np.float64))

    def zeros(self) -> Array:
        return np.zeros(self.case.steps)

    def record(self, region: str, kind: str, name: str, **quantities: Array) -> None:
        for quantity, values in quantities.items():
            self.states[Key(region, kind, name, quantity)] = values

    def decision(self, key: Key) -> Array:
        """The decision's series. One that cannot be used is a fault, and reads as zero."""
        found = self._unread.pop(_identity(key), [])
        if len(found) != 1:
            problem = "is given more than once" if found else "is missing"
        elif found[0].shape != (self.case.steps,):
            problem = f"has {found[0].size} values for the case's {self.case.steps} steps"
        elif not (usable := np.abs(found[0]) <= LARGEST_DECISION_KW).all():
            self.fail("decisions", _describe(key), f"{key.quantity} is not a usable number", np.where(usable, 0.0, 1.0))
            return self.zeros()
        else:
            self.states[key] = found[0]
            return found[0]
        self.faults.append(Fault(check="decisions", subject=_describe(key), problem=f"{key.quantity} {problem}"))
        return self.zeros()

    def stated(self, port: Port, quantity: str) -> Array:
        """A boundary value, as this region gave it to the aggregator."""
        return self.decision(Key(self.case.regions[0].name, "boundary", port.name, quantity))

    def refuse_unread_decisions(self) -> None:
        for key in (key for key in self._unread if key.kind != "boundary"):
            problem = f"{key.quantity} is scheduled, but the case has no such element"
            self.faults.append(Fault(check="decisions", subject=_describe(key), problem=problem))

    def fail(self, check: str, subject: str, problem: str, severity: Array) -> None:
        """A fault in each step where `severity` is positive."""
        step = int(np.argmax(severity))
        steps = int(np.count_nonzero(severity > 0))
        self.faults.append(
            Fault(check=check, subject=subject, problem=problem, step=step, time=self.case.times[step], steps=steps)
        )

    def within(
        self, check: str, subject: str, values: Array, low: Array | float, high: Array | float, unit: Unit = "kW"
    ) -> None:
        """Require low <= values <= high. `subject` names the element and its quantity, as "bus 7: voltage"."""
        excess = np.maximum(low - values, values - high)
        if self._passes(check, excess, unit):
            return
        step = int(np.argmax(excess))
        lowest, highest = (np.broadcast_to(limit, values.shape)[step] for limit in (low, high))
        side, limit = ("below", lowest) if values[step] < lowest else ("above", highest)
        element, _, quantity = subject.rpartition(": ")
        problem = f"{quantity} is {values[step]:.6g} {unit}, {side} its limit of {limit:.6g} {unit}"
        self.fail(check, element, problem, excess - TOLERANCES[unit])

    def as_stated(self, port: Port, quantity: str, exact: Array, stated: Array, unit: Unit = "kW") -> None:
        """Require that a boundary value is what the decisions give."""
        check, gap = f"boundary {quantity}s", np.abs(exact - stated)
        if not self._passes(check, gap, unit):
            step = int(np.argmax(gap))
            problem = f"the decisions give a {quantity} of {exact[step]:.6g} {unit}, not the agreed {stated[step]:.6g}"
            self.fail(check, f"boundary {port.name}", problem, gap - TOLERANCES[unit])

    def balanced(self, subject: str, carrier: str, shortfall_kw: Array) -> None:
        check = f"{carrier} balance"
        if self._passes(check, np.abs(shortfall_kw), "kW"):
            return
        worst = shortfall_kw[np.argmax(np.abs(shortfall_kw))]
        problem = f"{carrier} is {'short' if worst > 0 else 'in surplus'} by {abs(worst):.6g} kW"
        self.fail(check, subject, problem, np.abs(shortfall_kw) - TOLERANCES["kW"])

    def _passes(self, check: str, excess: Array, unit: Unit) -> bool:
        worst = float(np.max(np.nan_to_num(excess, nan=np.finfo(np.float64).max), initial=0.0))
        if check not in self.checks or worst > self.checks[check].excess:
            self.checks[check] = Check(name=check, unit=unit, excess=worst, tolerance=TOLERANCES[unit])
        return worst <= TOLERANCES[unit]


def _identity(key: Key) -> Key:
    """Generators and pipes are named across the whole case, so it does not matter which region reports them."""
    return key._replace(region="") if key.kind in ("generator", "heat_pipe") else key


def _describe(key: Key) -> str:
    owner = _identity(key).region
    return f"{key.kind.replace('_', ' ')} {key.name}" + (f" of {owner}" if owner else "")
