"""Every kind of page, with one text in each place where a user or a peer chooses the words."""

from dataclasses import replace
from datetime import UTC, datetime

from cloud_broker.chronicle import Incident, Past
from cloud_broker.page import write_report
from cloud_broker.plans import LoopStatus, PlanRecord
from cloud_broker.results import Stall
from cloud_broker.settlement.issue import Issue, site_document
from cloud_broker.status.health import judge
from cloud_broker.status.page import status_page
from edge_agent.billing import statement_of
from edge_agent.billing.site import settle_schedule
from edge_agent.case import Case
from edge_agent.outputs import RunNote
from edge_agent.outputs.page import board_page
from edge_agent.shortfall import Gap, Shortfall
from messages.settlement.bills import Bill, Invoices, Settlement
from messages.settlement.owner_document import owner_document
from messages.settlement.papers import Estimate
from mries_common.pages.live import Visitor
from sim.central import solve_central
from sim.collect.writing import write_run
from sim.compare.page import comparison_page
from sim.compare.results import Comparison, Trial
from sim.partition import partition
from sim.runs.replay import Foresight, Replan, Replay
from tests.cloud_broker.status.known import known_of
from tests.sim.worked_case import heat_pipe, worked_result

NOON = datetime(2026, 3, 10, 12, tzinfo=UTC)


def named_case(text):
    """`text` names the case, its currency, a region, a node, two devices and a carrier."""
    pump = {"name": text, "input": "electricity", "max_input_kw": 200, "output": {"heat": [2]}}
    store = {"name": text, "carrier": "heat", "capacity_kwh": 40, "initial_kwh": 20, "max_power_kw": 20}
    store |= {"charge_efficiency": [0.9], "discharge_efficiency": [0.9]}
    chiller = {"name": "chiller", "input": "electricity", "max_input_kw": 50, "output": {text: [3]}}
    return Case.model_validate(
        {
            "name": text,
            "currency": text,
            "step_hours": 1,
            "times": ["2026-01-05T08:00", "2026-01-05T09:00"],
            "profiles": {"price": [0.3, 0.1]},
            "prices": {"electricity": "price"},
            "heat": {"supply_c": 90, "return_c": 50, "ambient_c": 10},
            "regions": [
                {"name": text, "heat_node": text, "converters": [pump], "storages": [store]},
                {"name": "houses", "heat_node": "h2", "loads": {"heat": 90, text: 30}, "converters": [chiller]},
            ],
            "heat_pipes": [heat_pipe(text, "h2")],
        }
    )


def every_page(text, scratch):
    case = named_case(text)
    system, found = partition(case).system, solve_central(case, 60)
    statements = {r.name: statement_of(case, found.schedule, found.prices[r.name], r) for r in case.regions}
    short = Shortfall(step=1, text=text, remedy=text, gaps=[Gap(label=text, unit=text, values=(0, 880))])
    stalls = [Stall(boundary=system.boundaries[0].name, quantity=text, step=1, mismatch=-3.25)]
    agreed = worked_result(case, schedule=found.schedule, statements=statements, lower_bound=None, reason=text)
    failed = worked_result(case, status="infeasible", reason=text, schedule=None, shortfalls=[short], stalls=stalls)

    account = settle_schedule(case, found.schedule).accounts[text]

    def run(result):
        write_run(case, result, scratch / "run")
        return (scratch / "run/report.html").read_text(encoding="utf-8")

    def aggregator(result, **changes):
        verdict = result.record.verdict.model_copy(update=changes)
        record = result.record.model_copy(update={"verdict": verdict, "absent": (text,), "dropped": {text: 2}})
        write_report(system, record, scratch / "cloud")
        return (scratch / "cloud/report.html").read_text(encoding="utf-8")

    def board(**fields):
        note = RunNote(region=text, run="01", reason=text, schedule_run="01", peak_rss_mb=90, solve_seconds=1, **fields)
        return board_page(note, found.schedule)

    return {
        "run": run(agreed),
        "failed run": run(failed),
        "replay": run(replace(agreed, **_replay(text))),
        "comparison": _comparison(text),
        "aggregator": aggregator(agreed, cost=100.0, no_bound_reason=text),
        "failed aggregator": aggregator(failed, short_regions=((text, 1),)),
        "board": board(status="feasible", verified=True, statement=account),
        "failed board": board(status="infeasible", shortfall_detail=short),
        "statement": owner_document(_issue(account, text).statement_of(text)).page(),
        "operator's statement": site_document(_issue(account, text)).page(),
        "status": _status(text, scratch / "status"),
    }


def _issue(account, text):
    fields = dict(account.periods[0])
    bill = Bill(**{key: fields[key] for key in Bill.model_fields})
    invoices = Invoices(electricity=1, peak=0, gas=0, pumping=0)
    own = {"operator_energy": 0, "operator_peak": 0, "loss_factor": 0, "highest_import_kw": 1}
    return Issue(
        **dict.fromkeys(("site", "currency"), text),
        **dict.fromkeys(("start", "end", "issued"), NOON.isoformat()),
        month="2026-01",
        number=2,
        is_provisional=True,
        estimated_price_steps=1,
        settlement=Settlement(bills={text: bill}, invoices=invoices, **own),
        billed_before={},
        terms={},
        estimates={text: {"heat": Estimate(spread_steps=1, missing_steps=1, missing_kwh=1)}},
        connection_estimate=None,
        awaited=(text,),
    )


def _replay(text):
    foresight = Foresight(cost=None, reason=text, bills={text: 1.0})
    plan = Replan(
        step=0,
        time="2026-01-05T08:00",
        committed=False,
        reason=text,
        rounds=3,
        edge_bytes=900,
        seconds=1,
        absent=(text,),
    )
    replay = Replay(horizon_hours=2, forecast_error=0.05, seed=0, foresight=foresight, central_planner_bytes=500)
    return {"replay": replay, "replans": [plan]}


def _comparison(text):
    trial = Trial(method="staged", folder=text, status="not_converged", reason=text, exit_code=4, seconds=1)
    return comparison_page(Comparison(case=text, currency=text, methods=[trial], no_heat=None, no_heat_skipped=text))


def _status(text, folder):
    counts = {"steps": 24, "step_minutes": 60, "rounds": 11, "edge_bytes": 17_300, "wire_bytes": 34_600, "seconds": 4.2}
    plan = PlanRecord(run="0a", made_at=NOON, start=NOON, committed=True, reason=text, cost=1234.5, **counts)
    status = LoopStatus(
        case=text,
        currency=text,
        step_minutes=60,
        online={"houses": True, text: False},
        broker_connected=True,
        latest=plan.model_copy(update={"committed": False}),
        standing=plan.model_copy(update={"absent": (text,), "filled_steps": 3}),
        plans_committed=7,
        plans_failed=1,
        total_edge_bytes=120_000,
    )
    past = Past(
        incidents=[Incident(time=NOON, region=text, is_online=False), Incident(time=NOON, region=text, alarms=[8])]
    )
    return status_page(known_of(status, folder, past), judge(status, NOON, 3600), NOON, Visitor(False, True))
