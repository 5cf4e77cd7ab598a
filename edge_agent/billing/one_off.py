"""A board's part in settling a one-off run. Its meters are those that the prepared schedule would give."""

from pathlib import Path

from edge_agent.billing.alone import cost_alone
from edge_agent.billing.readings import readings_of
from edge_agent.billing.stretches import as_carried_out
from edge_agent.case import Case
from edge_agent.casefiles import write_case
from edge_agent.schedule import Schedule
from edge_agent.statement import PeriodBill, Statement
from edge_agent.verify import verify_part
from messages.encoding.settlement_frames import token_of
from messages.limits import Dropped
from messages.settlement import papers as p
from messages.settlement.cents import whole
from messages.settlement.meters import HubMeters

ALONE_FOLDER = "alone"


def reply_to(paper: p.Paper, case: Case, schedule: Schedule, out: Path) -> tuple[p.Paper, Statement | None]:
    """Also the board's statement, if the paper holds its bills."""
    verification, name = verify_part(case, schedule), case.regions[0].name
    readings = readings_of(case, verification)

    def running_costs(start: int, stop: int) -> float:
        if not 0 <= start < stop <= case.steps:
            raise Dropped("wrong_shape")
        return whole(float(readings.running_costs[name][start:stop].sum()))

    if isinstance(paper, p.MeterRequest):
        names, all_kw = (*HubMeters._fields, *p.OPERATOR_ROWS, p.PUMPS), (*readings.hubs[name], *readings.operator)
        rows = {row: p.Row.exact(kw) for row, kw in zip(names, (*all_kw, readings.pumps_kw), strict=True) if kw.any()}
        return p.MeterReport(rows, case.prices.peak_so_far_kw * bool(case.power.source)), None
    if isinstance(paper, p.AloneTerms):
        running = running_costs(paper.start, stop := paper.start + paper.steps)
        stretch = as_carried_out(case, verification.schedule.series, slice(paper.start, stop))
        alone = cost_alone(stretch, stretch.regions[0], paper.prices)
        write_case(alone.case, out / (f"{ALONE_FOLDER}-{stretch.times[0][:7]}" if paper.start else ALONE_FOLDER))
        return p.Claim(terms=token_of(paper), alone=whole(whole(alone.cost) - running)), None
    if isinstance(paper, p.RunBills):
        periods = [
            PeriodBill(**dict(bill), running_costs=running_costs(start, stop), start=case.times[start])
            for start, stop, bill in paper.periods
        ]
        return p.Receipt(), Statement.of(case.currency, periods)
    raise Dropped("wrong_topic")
