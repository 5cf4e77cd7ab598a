"""Verify and measure a result, and write its run folder."""

from collections.abc import Collection, Iterable
from dataclasses import fields, replace
from pathlib import Path

from cloud_broker.record import RECORD_FILE, LedgerEntry, RoundRecord
from edge_agent.billing.site import settle_schedule
from edge_agent.case import Case
from edge_agent.casefiles import write_case
from edge_agent.outputs import RegionOutput
from edge_agent.rolling.giving_way import unmet_in, unserved_in
from edge_agent.rounding import rounded_decisions, rounded_states
from edge_agent.schedule import Schedule
from edge_agent.schedule_file import write_schedule
from edge_agent.solving.cone import SolveError
from edge_agent.statement import NO_BILLS, Statement
from edge_agent.verify import Verification, verify
from messages.rounds import Status
from mries_common.errors import ExitCode
from mries_common.files.atomic import write_atomically
from mries_common.pages.words import sentence
from mries_common.tables import csv_text
from sim.measure.baselines import baselines
from sim.measure.central_control import deployed
from sim.measure.privacy import assess_plans, assess_privacy
from sim.report.run_page import run_page
from sim.runs.certificate import certify
from sim.runs.folder import CASE_COPY, LEDGER, REJECTED_SCHEDULE, REPORT, ROUNDS, RUN_FOLDER, SCHEDULE, SUMMARY, Run
from sim.runs.result import RunResult
from sim.runs.summary import RegionSummary, Summary, TrafficSummary, VerificationSummary
from sim.runs.totals import totals_of
from sim.runs.wording import NOT_SETTLED

EXIT_CODES: dict[Status, ExitCode] = {
    "feasible": ExitCode.OK,
    "infeasible": ExitCode.INFEASIBLE,
    "not_converged": ExitCode.NO_AGREEMENT,
}


def write_run(case: Case, result: RunResult, out: Path, served: Case | None = None) -> Summary:
    """Replace the run in `out`, all at once. Only a schedule that passes verification is called feasible.

    A replay that left something unmet is verified by the case as it was `served`.
    """
    verification, served = None, served or case
    if result.status == "feasible" and result.schedule:
        verification = verify(served, rounded_decisions(result.schedule))
        if not verification.faults:
            series = rounded_states(served, verification.schedule).series | unserved_in(result.schedule.series)
            verification = replace(verification, schedule=Schedule(case.times, series))
    schedule = verification.schedule if verification and not verification.faults else None
    if schedule and any(unmet.is_scarce for unmet in unmet_in(served, schedule)):
        result = _without_marginal_bills(result)
    if schedule:
        result = _settled(served, schedule, result)
    summary = _summarize(case, served, result, verification, schedule)
    record = result.record
    with RUN_FOLDER.replacing(out) as draft:
        write_case(case, draft / CASE_COPY)
        if verification:
            whole = {key: values for key, values in verification.schedule.series.items() if len(values) == case.steps}
            write_schedule(Schedule(case.times, whole), draft / (SCHEDULE if schedule else REJECTED_SCHEDULE))
        if record:
            write_atomically(draft / RECORD_FILE, record.model_dump_json() + "\n")
        write_atomically(draft / ROUNDS, _table(RoundRecord.model_fields, record.rounds if record else ()))
        ledger_columns = [field.name for field in fields(LedgerEntry)]
        write_atomically(draft / LEDGER, _table(ledger_columns, record.traffic.entries if record else ()))
        write_atomically(draft / REPORT, run_page(Run(case, summary, schedule, record)))
        write_atomically(draft / SUMMARY, summary.model_dump_json(indent=2) + "\n")
    return summary


def _settled(case: Case, schedule: Schedule, result: RunResult) -> RunResult:
    try:
        bills = result.bills or settle_schedule(case, schedule)
    except SolveError:
        reason = f"{sentence(result.reason)} {NOT_SETTLED}"
        return replace(result, reason=reason, statements={})
    marginal = result.statements
    statements = {name: own.with_marginal_prices_of(marginal.get(name)) for name, own in bills.accounts.items()}
    return replace(result, bills=bills, statements=statements)


def _without_marginal_bills(result: RunResult) -> RunResult:
    """A penalty in one region enters the prices of all."""
    reason = result.reason if NO_BILLS in result.reason else f"{sentence(result.reason)} {NO_BILLS}"
    return replace(result, reason=reason, statements={})


def _table(columns: Collection[str], rows: Iterable[object]) -> str:
    return csv_text(columns, ([getattr(row, column) for column in columns] for row in rows))


def _summarize(
    case: Case, served: Case, result: RunResult, verification: Verification | None, schedule: Schedule | None
) -> Summary:
    status, reason = _outcome(result, verification)
    cost = verification.cost if verification and status == "feasible" else None
    record, statements = result.record, result.statements if cost else {}
    return Summary(
        case=case.name,
        method=result.method,
        broker=result.broker,
        status=status,
        reason=reason,
        exit_code=EXIT_CODES[status],
        currency=case.currency,
        cost=cost,
        network_bill=result.bills.network_bill if cost and result.bills else None,
        totals=totals_of(served, schedule) if schedule else None,
        **certify(cost.total if cost else None, result.lower_bound, result.no_bound_reason)._asdict(),
        rounds=record.verdict.rounds if record else 0,
        max_mismatch_kw=record.verdict.max_mismatch_kw if record else (0.0 if cost else None),
        seconds=result.seconds,
        traffic=traffic_summary(case, result, schedule),
        regions={
            name: _region(result.regions.get(name), statements.get(name)) for name in {**result.regions, **statements}
        },
        shortfalls=tuple(result.shortfalls),
        stalls=record.verdict.stalls if record else (),
        verification=VerificationSummary(passed=bool(schedule), faults=verification.faults, checks=verification.checks)
        if verification
        else None,
        privacy=assess_privacy(served, result.transcript, result.method, schedule)
        if result.plans is None
        else assess_plans(served, result.plans, schedule),
        replay=result.replay,
        replans=tuple(result.replans),
    )


def _region(output: RegionOutput | None, statement: Statement | None) -> RegionSummary:
    known = {key: getattr(output, key) for key in ("peak_rss_mb", "solve_seconds", "shortfall", "verified") if output}
    if statement:
        known |= {key: getattr(statement, key) for key in ("bill", "alone_cost", "marginal_bill")}
        known["statement"] = statement
    return RegionSummary(**known)


def _outcome(result: RunResult, verification: Verification | None) -> tuple[Status, str]:
    if result.status == "feasible" and verification is None:
        return "not_converged", "The run ended with no schedule to verify."
    if verification and verification.faults:
        what = "was carried out" if result.replay else f"the {result.method} method arrived at"
        return "not_converged", f"The schedule that {what} fails verification."
    return result.status, result.reason


def traffic_summary(case: Case, result: RunResult, schedule: Schedule | None) -> TrafficSummary:
    record = result.record
    edge_bytes, wire_bytes = (record.traffic.edge_bytes, record.traffic.wire_bytes) if record else (0, 0)
    if result.link_use:
        edge_bytes, wire_bytes = result.link_use[0].mqtt_bytes, sum(use.mqtt_bytes for use in result.link_use)
    central = baselines(case, schedule, edge_bytes, result.telemetry_interval_s)
    alike = deployed(case, schedule, result.link_use[0], result.telemetry_interval_s) if result.link_use else None
    return TrafficSummary(
        wire_bytes=wire_bytes,
        edge_bytes=edge_bytes,
        central_upload_bytes=central.upload.bytes,
        central_telemetry_bytes=central.telemetry.bytes if central.telemetry else None,
        baselines=central,
        deployed=alike,
        codec=record.codec if record else None,
        link=result.link,
        dropped=record.dropped if record else {},
    )
