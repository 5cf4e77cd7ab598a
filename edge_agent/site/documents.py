"""What controllers read: the present set points and the whole plan, as JSON of format 1."""

import json
import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import numpy as np

from edge_agent.case import DEVICE_KINDS
from edge_agent.control.step import GRACE_SHARE
from edge_agent.devices.device import LEVEL
from edge_agent.equipment import SetPoints
from edge_agent.rolling.giving_way import UNSERVED, unserved_in
from edge_agent.rolling.plan import Plan
from edge_agent.schedule import DECISIONS, Key
from messages.rounds import Array

FORMAT = 1
_SHOWN = DECISIONS | {(kind, LEVEL) for kind in DEVICE_KINDS}


def shown_series(plan: Plan) -> dict[Key, Array]:
    return {key: values for key, values in plan.series.items() if (key.kind, key.quantity) in _SHOWN}


def step_of(plan: Plan) -> timedelta:
    return timedelta(minutes=plan.step_minutes)


def grace_of(plan: Plan) -> timedelta:
    return GRACE_SHARE * step_of(plan)


def setpoints_document(region: str, plan: Plan | None, points: SetPoints, now: datetime) -> bytes:
    """With nothing to set, the message has expired when it is made."""
    step = plan.step_at(points.start) if plan and points.start else None
    values: dict[str, dict[str, dict[str, object]]] = {}
    head = {"format": FORMAT, "region": region, "run": None, "source": "none", "assumed": ()}
    head |= {"start": None, "end": None, "expires": iso(now)}
    if plan and step is not None:
        is_agreed = all(point.follows == "joint_plan" for point in points.devices.values())
        head |= _header(region, plan, step, step + 1)
        head["source"] = "agreed" if is_agreed and plan.sources[step] == "agreed" else "alone"
        values = _nested(plan, lambda row: _number(row[step]))
        values = {kind: named for kind, named in values.items() if kind not in DEVICE_KINDS}
    control: dict[str, dict[str, object]] = {}
    for (kind, name), point in points.devices.items():
        how = {"follows": point.follows, "reason": point.reason, "runs_free": point.runs_free, "mode": point.mode}
        control.setdefault(kind, {})[name] = how | {"kw": point.power_kw and _number(point.power_kw)}
        if point.kw:
            level = {} if point.level_kwh is None else {LEVEL: point.level_kwh}
            values.setdefault(kind, {})[name] = {key: _number(kw) for key, kw in {**point.kw, **level}.items()}
    if values and step is None:
        head |= {"source": "alone", "start": iso(points.start or now), "expires": iso(points.expires)}
        head["end"] = iso(points.end or points.expires)
    unserved = {"unserved_kw": dict(points.unserved_kw)} if points.unserved_kw else {}
    return as_json(head | {"setpoints": values, "control": control} | unserved)


def plan_document(region: str, plan: Plan, now: datetime) -> bytes:
    """From the present step on, or all of a plan that does not cover the present."""
    first = plan.step_at(now) or 0
    body = {
        "made_at": iso(plan.made_at),
        "warnings": plan.warnings,
        "step_minutes": plan.step_minutes,
        "times": [iso(moment) for moment in plan.moments[first:]],
        "sources": [source if source == "agreed" else "alone" for source in plan.sources[first:]],
        "setpoints": _nested(plan, lambda values: [_number(value) for value in values[first:]]),
    }
    if unserved_kw := {carrier: list(map(_number, kw[first:])) for carrier, kw in _unserved(plan).items()}:
        body["unserved_kw"] = unserved_kw
    return as_json(_header(region, plan, first, len(plan.sources)) | body)


def status_document(subject: str, refusal: str | None, now: datetime) -> bytes:
    return as_json({"format": FORMAT, "time": iso(now), "input": subject, "accepted": not refusal, "reason": refusal})


def _header(region: str, plan: Plan, first: int, stop: int) -> dict[str, object]:
    start, end = (plan.start + step * step_of(plan) for step in (first, stop))
    times = {"start": iso(start), "end": iso(end), "expires": iso(end + grace_of(plan))}
    return {"format": FORMAT, "region": region, "run": plan.run, "assumed": plan.assumed, **times}


def _nested(plan: Plan, pick: Callable[[Array], object]) -> dict[str, dict[str, dict[str, object]]]:
    kinds: dict[str, dict[str, dict[str, object]]] = {}
    for key, values in shown_series(plan).items():
        kinds.setdefault(key.kind, {}).setdefault(key.name, {})[key.quantity] = pick(values)
    return kinds


def _unserved(plan: Plan) -> dict[str, Array]:
    return {key.quantity.removesuffix(UNSERVED): np.nan_to_num(kw) for key, kw in unserved_in(plan.series).items()}


def _number(value: float) -> float | None:
    return round(float(value), 3) + 0.0 if math.isfinite(value) else None


def iso(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def as_json(content: object) -> bytes:
    return json.dumps(content, separators=(",", ":"), allow_nan=False).encode()
