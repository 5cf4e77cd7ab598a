"""Say why a file has no value for a step, and what to do about it."""

import numpy as np

from mries.importers.exports.column import BLANK, INTERLEAVED, TWICE
from mries.importers.series.channels import Channel, Kind
from mries.importers.series.file_clock import said
from mries.importers.series.source import Source
from mries_common.errors import InputError
from mries_common.readings import FallKind

_NAME_THE_ZONE = "If the clocks went back, name the zone with --timezone"


def why_no_value(source: Source, start: float, end: float) -> InputError:
    rows = [
        (record, channel)
        for channel in source.channels
        for begin, until, records in channel.unusable()
        for record in records[(until > start) & (begin < end)]
    ]
    faulty = [(record, channel) for record, channel in rows if record["fault"] != BLANK]
    if faulty:
        return InputError(_fault(source, *faulty[0]))
    if lost := next((row for row in source.lost if start <= row.likely_time < end), None):
        return InputError(
            f"{source.path}: lacks a {source.noun} at {_when(source, start)}. In row {lost.line}, {lost.cause}"
        )
    for channel in source.channels:
        for fall in channel.falls():
            if fall.kind is FallKind.UNEXPLAINED and fall.end > start and fall.start < end:
                if channel.hourly_lag is not None:
                    return InputError(
                        f"{source.path}, row {channel.column.lines_at(fall.end)[0]}: the total starts again each hour, "
                        "but here it falls within one, or lacks the end of one. Correct it, or choose another --day"
                    )
                verb = "falls" if fall.after_kwh < fall.before_kwh else "leaps"
                return InputError(
                    f"{source.path}, row {channel.column.lines_at(fall.end)[0]}: the total {verb} from "
                    f"{fall.before_kwh:.12g} to {fall.after_kwh:.12g}, which is no reset to 0 and no rollover. "
                    "Correct it, or choose another --day. If the meter was swapped, import the days on each side apart"
                )
    return InputError(_blank(source, *rows[0]) if rows else _gap(source, start, end))


def _when(source: Source, seconds: float) -> str:
    return said(source.clock.shown(seconds))


def _fault(source: Source, record: np.void, channel: Channel) -> str:
    column, when = channel.column, _when(source, record["time"])
    if record["fault"] == TWICE:
        remedy = "Remove one, or choose with --select if they are of two series"
        remedy += "" if column.has_offsets else f". {_NAME_THE_ZONE}"
        lines = " and ".join(map(str, column.lines_at(record["time"])[:4]))
        return f"{source.path}, rows {lines}: {when} comes twice. {remedy}"
    if record["fault"] == INTERLEAVED:
        return f"{source.path}, row {record['line']}: the times go back and forth near {when}. {_NAME_THE_ZONE}"
    return f"{source.path}, row {record['line']}{list(column.causes)[record['fault'] - 1]}"


def _blank(source: Source, record: np.void, channel: Channel) -> str:
    column, noun = channel.column, source.noun
    filled = [time for records in column.days() for time in records["time"][np.isfinite(records["value"])][-1:]]
    last = f"Its last {noun} is for {_when(source, filled[-1])}" if filled else f"The column has no {noun}s at all"
    last = "".join(f"{code:.12g} is taken for an error code. " for code in sorted(column.error_codes)) + last
    return (
        f"{source.path}, row {record['line']}: the {noun} for {_when(source, record['time'])} is not published, or "
        f"missing, in {column.title!r}. {last}. Export the file again later, or choose another --day or --column"
        f"{_ways_to_fill(source)}"
    )


def _gap(source: Source, start: float, end: float) -> str:
    clock, gap = source.clock, min((_first_gap(channel, start) for channel in source.channels), key=lambda gap: gap[0])
    cause = f"{source.path}: has no {source.noun} from {_when(source, min(gap[0], end))}; {source.extent}."
    if source.lost:
        return f"{cause} In row {source.lost[0].line}, {source.lost[0].cause}"
    remedy = "Export all that is needed, or choose another --day"
    lacks_an_hour = abs(gap[1] - gap[0] - 3600) < 60 or (clock.shown(gap[0]).hour == 23 and gap[1] == np.inf)
    if not clock.has_offsets and lacks_an_hour:
        remedy += ". If the clocks went forward then, name the zone with --timezone"
    if clock.has_offsets and not clock.zone:
        remedy += ". Its days go by its own UTC offsets, unless --timezone names the case's zone"
    return f"{cause} {remedy}{_ways_to_fill(source)}"


def _first_gap(channel: Channel, moment: float) -> tuple[float, float]:
    """The start and end of the first time from `moment` on that no span covers."""
    for start, end, _ in channel.spans():
        start, end = start[end > moment], end[end > moment]
        reached = np.append(moment, end)
        if len(late := np.flatnonzero(start > reached[:-1] + 1e-3)):
            return reached[late[0]], start[late[0]]
        moment = reached[-1]
    return moment, np.inf


def _ways_to_fill(source: Source) -> str:
    if source.noun == "price":
        return ""
    held = "; if a row is written only when the power changes, --readings held" * (
        source.channels[0].kind is Kind.LEVEL
    )
    return f". If nothing flowed then, give --gaps zero{held}"
