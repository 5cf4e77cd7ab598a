"""A run's figures in words, for the terminal and the report alike."""

import math

from cloud_broker.results import Stall
from messages.programs.process import printable
from sim.runs.summary import Summary

MOST_PROBLEMS = 5
STALLED_QUANTITIES = {
    "p_kw": "kW of active power",
    "q_kvar": "kvar of reactive power",
    "flow_kw": "kW of flow",
    "voltage_sq_permille": "per mille of squared voltage",
    "current_sq_permille": "per mille of squared current",
    "pressure_sq_permille": "per mille of squared pressure",
}


def closing_text(summary: Summary) -> str:
    """A few lines of plain text."""
    lines = [f"{summary.case}: {headline(summary)}"]
    if summary.cost:
        if summary.lower_bound is None:
            lines.append(f"No bound on the optimum: {clause(summary.no_bound_reason or '')}")
        if summary.method == "central":
            lines.append(sentence(summary.reason))
    else:
        found = problems(summary)
        lines += [sentence(summary.reason), *(f"  {problem}" for problem in found[:MOST_PROBLEMS])]
        if len(found) > MOST_PROBLEMS:
            lines.append(f"  and {len(found) - MOST_PROBLEMS} more, listed in the report")
    lines.append(sentence(effort(summary)))
    if (traffic := summary.traffic).edge_bytes:
        baselines = {
            "one central upload": traffic.central_upload_bytes,
            "central telemetry": traffic.central_telemetry_bytes,
        }
        ratios = [f"{times(traffic.edge_bytes, theirs)} {design}" for design, theirs in baselines.items() if theirs]
        lines.append(f"The agents' links carried {size(traffic.edge_bytes)}: {', '.join(ratios)} (computed).")
    return "\n".join(map(printable, lines))


def headline(summary: Summary) -> str:
    if summary.cost is None:
        return "infeasible." if summary.status == "infeasible" else "no feasible schedule was found."
    quality = f", within {margin} of optimal" if (margin := certified_margin(summary)) else ""
    return f"a verified, feasible schedule for {money(summary.cost.total, summary.currency)}{quality}."


def certified_margin(summary: Summary) -> str | None:
    """Rounded up, so that the claim stays true."""
    if summary.cost is None or summary.lower_bound is None:
        return None
    if summary.gap is None:
        return money(math.ceil(100 * (summary.cost.total - summary.lower_bound)) / 100, summary.currency)
    margin = max(100 * summary.gap, 0.001)
    decimals = min(3, max(0, 1 - math.floor(math.log10(margin))))
    return f"{math.ceil(round(margin * 10**decimals, 9)) / 10**decimals:.{decimals}f} %"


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
    unit = STALLED_QUANTITIES.get(stall.quantity, stall.quantity)
    return f"{stall.boundary}: the two sides differ by {figure(abs(stall.mismatch))} {unit} at step {stall.step}"


def money(amount: float, currency: str = "") -> str:
    return f"{round(amount, 2) + 0.0:,.2f} {currency}".strip()


def figure(value: float) -> str:
    """Three significant digits, and never an exponent for a large number."""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def size(byte_count: float) -> str:
    for unit in ("B", "kB", "MB"):
        if byte_count < 999.5:
            return f"{byte_count:.3g} {unit}"
        byte_count /= 1000
    return f"{figure(byte_count)} GB"


def times(ours: float, theirs: float) -> str:
    return f"{figure(ours / max(theirs, 1))} times"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{round(100 * share):,} %"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def clause(text: str) -> str:
    return text if text.endswith((".", "!", "?")) else f"{text}."


def sentence(text: str) -> str:
    """A reason that starts with a region's name and a colon keeps that name's spelling."""
    return clause(text if ":" in text.partition(" ")[0] else text[:1].upper() + text[1:])


def shorten(text: str, longest: int) -> str:
    """The end stays, since numbered names differ there."""
    return text if len(text) <= longest else f"{text[: longest - 9]}…{text[-8:]}"
