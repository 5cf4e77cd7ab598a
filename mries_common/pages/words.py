"""Figures in words, for terminals and pages alike."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

_STALLED_QUANTITIES = {
    "p_kw": "kW of active power",
    "q_kvar": "kvar of reactive power",
    "flow_kw": "kW of flow",
    "voltage_sq_permille": "per mille of squared voltage",
    "current_sq_permille": "per mille of squared current",
    "pressure_sq_permille": "per mille of squared pressure",
}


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


def share_at_most(share: float) -> str:
    """Rounded up, so that a claim of "within" stays true."""
    margin = max(100 * share, 0.001)
    decimals = min(3, max(0, 1 - math.floor(math.log10(margin))))
    return f"{math.ceil(round(margin * 10**decimals, 9)) / 10**decimals:.{decimals}f} %"


def rounded(value: float) -> str:
    """A power or an energy at a glance: whole from ten up, and otherwise to a tenth."""
    return f"{round(value, 1) + 0.0:g}" if abs(value) < 10 else f"{value:,.0f}"


def listed(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def clock_labels(times: Sequence[str]) -> list[str]:
    """The time of day; with the day of the month before it, where that alone would name two steps."""
    labels = [time[11:16] for time in times]
    return labels if len(set(labels)) == len(labels) else [f"{time[8:10]}. {time[11:16]}" for time in times]


def horizon(times: Sequence[str]) -> str:
    return f"{count(len(times), 'step')} from {times[0].replace('T', ' ')}"


def month(text: str) -> str:
    """From 2026-04."""
    return f"{datetime.strptime(text, '%Y-%m'):%B %Y}"


def utc_minute(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.{0 if seconds >= 10 else 1}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def stalled_unit(quantity: str) -> str:
    return _STALLED_QUANTITIES.get(quantity, quantity)
