"""A run's figures in words, for the terminal and the report alike."""

import math
import re

from cloud_broker.results import Stall
from messages.settlement.wording import paid_or_received
from mries_common.pages.words import (
    clause,
    count,
    figure,
    listed,
    money,
    sentence,
    share_at_most,
    size,
    stalled_unit,
    times,
)
from mries_common.programs.process import printable
from sim.runs.closed_loop import baselines_in_words, joint_plans_in_words
from sim.runs.replay import foresight_in_words, plans_in_words
from sim.runs.summary import Summary

MOST_PROBLEMS = 5
MOST_BILLS = 6
NOT_SETTLED = "There are no bills, since the solver failed on a hub's cost alone."


def closing_text(summary: Summary) -> str:
    """A few lines of plain text."""
    lines = [f"{summary.case}: {headline(summary)}"]
    if summary.closed_loop and summary.cost:
        lines += baselines_in_words(
            summary.closed_loop, summary.cost.total, summary.network_bill or 0, summary.currency
        )
        lines += [*(f"  {problem}" for problem in problems(summary)[:MOST_PROBLEMS]), *_bills(summary)]
        lines.append(joint_plans_in_words(summary.replans))
    elif summary.cost:
        if summary.lower_bound is None:
            lines.append(f"No bound on the optimum: {clause(summary.no_bound_reason or '')}")
        if summary.method == "central":
            lines.append(sentence(summary.reason))
        elif NOT_SETTLED in summary.reason:
            lines.append(NOT_SETTLED)
        lines += _bills(summary)
    else:
        found = problems(summary)
        lines += [sentence(summary.reason), *(f"  {problem}" for problem in found[:MOST_PROBLEMS])]
        if len(found) > MOST_PROBLEMS:
            lines.append(f"  and {len(found) - MOST_PROBLEMS} more, listed in the report")
        lines += [f"Remedy: {sentence(remedy)}" for remedy in remedies(summary)[:MOST_PROBLEMS]]
    lines += [*replay_lines(summary), sentence(effort(summary))]
    if alike := (traffic := summary.traffic).deployed:
        designs = {"central telemetry": alike.telemetry, "a central controller": alike.central_controller}
        ratios = [f"{times(traffic.edge_bytes, it.mqtt_bytes)} {design}" for design, it in designs.items() if it]
        compared = f": {', '.join(ratios)} (computed)" if ratios else ""
        lines.append(f"A deployment's agents would send and receive {size(traffic.edge_bytes)}{compared}.")
        lines.append(f"With TCP and TLS, that is about {size(alike.mries.tls_bytes)}.")
    elif traffic.edge_bytes:
        baselines = {
            "one central upload": traffic.central_upload_bytes,
            "central telemetry": traffic.central_telemetry_bytes,
        }
        if summary.replay:
            del baselines["one central upload"]
            baselines["a central planner"] = summary.replay.central_planner_bytes
        ratios = [f"{times(traffic.edge_bytes, theirs)} {design}" for design, theirs in baselines.items() if theirs]
        compared = f": {', '.join(ratios)} (computed)" if ratios else ""
        lines.append(f"The agents' links carried {size(traffic.edge_bytes)}{compared}.")
    return "\n".join(map(printable, lines))


def replay_lines(summary: Summary) -> list[str]:
    if summary.replay is None:
        return []
    lines = [plans_in_words(summary.replans)]
    if summary.cost:
        lines.append(foresight_in_words(summary.cost.total, summary.replay.foresight, summary.currency))
    return lines


def _bills(summary: Summary) -> list[str]:
    """Of many regions, only those that are worse off are named."""
    statements = summary.statements
    lines = [
        f"  {name} {paid_or_received(own.bill, summary.currency)}, and {own.against_alone()}"
        for name, own in statements.items()
        if len(statements) <= MOST_BILLS
    ]
    if len(statements) > MOST_BILLS:
        hubs = paid_or_received(sum(own.bill for own in statements.values()), summary.currency, "pay", "receive")
        lines.append(f"  the {len(statements)} hubs {hubs}; the report has each bill. {worse_off(summary)}".rstrip())
    if summary.network_bill:
        lines.append(f"  the operator {paid_or_received(summary.network_bill, summary.currency)} for its own part")
    return lines + site_notes(summary)


def site_notes(summary: Summary) -> list[str]:
    """Every hub's bill has the same ones."""
    return next((own.notes() for own in summary.statements.values()), [])


def worse_off(summary: Summary) -> str:
    """Empty if nobody is."""
    names = [name for name, own in summary.statements.items() if own.is_worse_off]
    if len(names) > MOST_BILLS:
        return f"{len(names)} of the {len(summary.statements)} hubs are worse off than alone."
    return f"Worse off than alone: {listed(names)}." if names else ""


def remedies(summary: Summary) -> list[str]:
    """Each sentence once, since the regions often share a remedy."""
    parts = (part for shortfall in summary.shortfalls for part in re.split(r"(?<=\.) (?=[A-Z])", shortfall.remedy))
    return list(dict.fromkeys(filter(None, parts)))


def headline(summary: Summary) -> str:
    if summary.cost is None:
        return "infeasible." if summary.status == "infeasible" else "no feasible schedule was found."
    if loop := summary.closed_loop:
        served = f"{figure(loop.unserved_kwh)} kWh of load unserved" if loop.unserved_kwh else "every load served"
        kept = "" if summary.status == "feasible" else " The plant broke a limit."
        return (
            f"{count(round(loop.days), 'day')} cost {money(summary.cost.total, summary.currency)}, with {served}.{kept}"
        )
    if summary.replay and summary.replay.unmet:
        unserved = f"{figure(summary.replay.unserved_kwh)} kWh of load went unserved"
        return f"not everything was met: {unserved}. The cost was {money(summary.cost.total, summary.currency)}."
    quality = f", within {margin} of optimal" if (margin := certified_margin(summary)) else ""
    return f"a verified, feasible schedule for {money(summary.cost.total, summary.currency)}{quality}."


def certified_margin(summary: Summary) -> str | None:
    """Rounded up, so that the claim stays true."""
    if summary.cost is None or summary.lower_bound is None:
        return None
    if summary.gap is None:
        return money(math.ceil(100 * (summary.cost.total - summary.lower_bound)) / 100, summary.currency)
    return share_at_most(summary.gap)


def effort(summary: Summary) -> str:
    if summary.method == "central":
        return f"method central, {summary.seconds:.1f} s"
    link = f", emulated link {summary.traffic.link}" if summary.traffic.link else ""
    rounds = count(summary.rounds, "round")
    return f"method {summary.method}, {rounds}, {summary.seconds:.1f} s, broker {summary.broker}{link}"


def problems(summary: Summary) -> list[str]:
    """What kept the run from a feasible schedule, most telling first."""
    shortfalls = [own.shortfall for own in summary.regions.values() if own.shortfall]
    faults = summary.verification.faults if summary.verification else ()
    found = [*shortfalls, *map(str, faults), *map(_stall, summary.stalls)]
    return [problem for problem in dict.fromkeys(found) if problem not in summary.reason]


def _stall(stall: Stall) -> str:
    unit = stalled_unit(stall.quantity)
    return f"{stall.boundary}: the two sides differ by {figure(abs(stall.mismatch))} {unit} at step {stall.step}"
