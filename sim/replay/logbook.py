"""What a replay notes down after each plan, and the one run that all its plans add up to."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from cloud_broker.plans import PlanRecord
from cloud_broker.record import CloudRecord, LedgerEntry, RoundRecord, Traffic, load_record, load_transcript
from edge_agent.billing import statement_of
from edge_agent.case import Carrier, Case
from edge_agent.outputs import OUTPUT_FILE, RegionOutput, load_output
from edge_agent.rolling.giving_way import unserved_in
from edge_agent.schedule import Key, Schedule
from edge_agent.statement import NO_BILLS, Statement
from messages.rounds import Array
from messages.timeline import Span, minute_of
from sim.measure.transcripts import Plan, Transcripts
from sim.replay.deployment import cloud_out, region_out
from sim.replay.plant import Decisions
from sim.runs.replay import Replan


class Logbook:
    def __init__(self, case: Case, span: Span, scratch: Path) -> None:
        self._case, self._span, self._scratch = case, span, scratch
        self.transcripts = Transcripts(scratch)
        self.replans: list[Replan] = []
        self._attempts: list[PlanRecord] = []
        self._plan_count = 0
        self.outputs: dict[str, RegionOutput] = {}
        """Each board's latest, with the solving time of all its plans."""
        self._decisions: dict[Key, Array] = defaultdict(self._unknown)
        self._prices: dict[str, dict[Carrier, Array]] = defaultdict(lambda: defaultdict(self._unknown))
        self._rounds: list[RoundRecord] = []
        self._entries: list[LedgerEntry] = []
        self._dropped: Counter[str] = Counter()
        self._mismatch_kw = 0.0
        self.has_penalized_prices = False
        """Whether something was short in any plan, even in a step that was never carried out."""
        self.latest: CloudRecord

    def _unknown(self) -> Array:
        return np.full(self._case.steps, np.nan)

    @property
    def has_plans(self) -> bool:
        return self._plan_count > 0

    def note_step(self, step: int, cut: Collection[str], decisions: Iterable[Decisions | None]) -> None:
        """A step has begun. Its entry sums up the attempts at a plan since the last: one, unless that failed."""
        for own in decisions:
            for key, value in (own or {}).items():
                self._decisions[key][step] = value
        attempts, self._attempts = self._attempts, []
        outcome = next((plan for plan in attempts if plan.committed), attempts[-1] if attempts else None)
        away = {*cut, *(outcome.absent if outcome else ())}
        replan = Replan(
            step=step,
            time=self._case.times[step],
            committed=bool(outcome and outcome.committed),
            reason=outcome.reason if outcome else "No plan was finished in the step before.",
            rounds=sum(plan.rounds for plan in attempts),
            edge_bytes=sum(plan.edge_bytes for plan in attempts),
            seconds=sum(plan.seconds for plan in attempts),
            absent=tuple(region.name for region in self._case.regions if region.name in away),
        )
        self.replans.append(replan)

    def note_plan(self, plan: PlanRecord) -> None:
        """An attempt at a plan has ended, and its files are still in place."""
        step, out = (minute_of(plan.start) - self._span.start) // self._span.step_minutes, cloud_out(self._scratch)
        self.latest, before = load_record(out), len(self._rounds)
        # The plan's own seconds are virtual, and the record's are real.
        self._attempts.append(plan.model_copy(update={"seconds": self.latest.seconds}))
        self._plan_count += 1
        traffic = self.latest.traffic
        self._rounds += [row.model_copy(update={"round": before + row.round}) for row in self.latest.rounds]
        self._entries += [replace(entry, round=entry.round and before + entry.round) for entry in traffic.entries]
        # Only the last run of a plan that had to begin again has a ledger of its own.
        edge_bytes = plan.edge_bytes - traffic.edge_bytes
        if wire_bytes := plan.wire_bytes - traffic.wire_bytes:
            self._entries.append(LedgerEntry("", "edge", "up", 0, "abandoned", 0, edge_bytes))
            self._entries.append(LedgerEntry("", "cloud", "up", 0, "abandoned", 0, wire_bytes - edge_bytes))
        self._dropped.update(self.latest.dropped)
        if plan.committed:
            self._mismatch_kw = max(self._mismatch_kw, self.latest.verdict.max_mismatch_kw or 0.0)
        self.transcripts.add(Plan(step, plan.steps, load_transcript(out)))
        for region in self._case.regions:
            self._note_output(step, plan.run, region_out(self._scratch, region.name))

    def _note_output(self, step: int, run: str, out: Path) -> None:
        if not (out / OUTPUT_FILE).exists() or (output := load_output(out)).run != run:
            return
        self.has_penalized_prices |= NO_BILLS in output.reason
        before = self.outputs.get(output.region)
        solve_seconds = output.solve_seconds + (before.solve_seconds if before else 0.0)
        self.outputs[output.region] = replace(output, solve_seconds=solve_seconds, schedule=None, shortfall=None)
        # Later steps are priced too, so a board that is then cut off pays the last prices that it agreed to.
        for carrier, bill in output.statement.carriers.items() if output.statement else ():
            self._prices[output.region][carrier][step : step + len(bill.prices)] = bill.prices

    def carried_out(self) -> Schedule:
        """The decisions, and the loads that were left unserved."""
        unserved = {key: np.nan_to_num(kw) for key, kw in unserved_in(self._decisions).items()}
        return Schedule(self._case.times, dict(self._decisions) | unserved)

    def statements(self) -> Mapping[str, Statement]:
        case, schedule = self._case, self.carried_out()
        found = {
            region.name: statement_of(case, schedule, self._prices[region.name], region) for region in case.regions
        }
        return {name: statement for name, statement in found.items() if statement}

    def record(self) -> CloudRecord:
        """The rounds of all plans, numbered through."""
        rounds = sum(plan.rounds for plan in self.replans)
        of_no_single_plan = {"cost": None, "lower_bound": None, "best_round": 0, "stalls": ()}
        verdict = {"rounds": rounds, "max_mismatch_kw": self._mismatch_kw, **of_no_single_plan}
        changes = {
            "verdict": self.latest.verdict.model_copy(update=verdict),
            "rounds": tuple(self._rounds),
            "traffic": Traffic(entries=tuple(self._entries)),
            "dropped": dict(self._dropped),
            "seconds": sum(plan.seconds for plan in self.replans),
        }
        return self.latest.model_copy(update=changes)
