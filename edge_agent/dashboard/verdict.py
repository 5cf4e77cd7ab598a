"""Whether all is well on this board, and whose word it follows."""

from collections.abc import Iterator

from edge_agent.control.controller import Controller
from edge_agent.rolling.board import Board
from edge_agent.rolling.plan import Plan
from messages.advice import advice_for
from messages.timeline import minute_of, moment_at
from mries_common.pages.live import Notice, Tone
from mries_common.pages.local_time import LocalTime
from mries_common.pages.words import listed

_MOST_FACTS = 5


def notices(board: Board, when: LocalTime) -> Iterator[Notice]:
    plan, is_connected = board.plan, board.is_connected()
    if not is_connected:
        yield Notice(
            "warn",
            "The broker cannot be reached.",
            "No joint plan can come. "
            + ("The board plans for itself, inside its band." if plan else "It keeps trying."),
            "Check this board's network. If that works, tell the site's operator. The board reconnects by itself.",
        )
    elif plan is None:
        yield Notice(
            "calm",
            "Starting: waiting for the first plan.",
            "The board is connected. The first plan comes once the aggregator and all other boards are too.",
            "Wait. If it takes more than a few minutes, ask the site's operator.",
        )
    elif _is_overdue(plan, when):
        yield Notice(
            "warn",
            "The next joint plan is overdue.",
            "The board reaches the broker, but no plan comes from the aggregator. It plans for itself meanwhile.",
            "Tell the site's operator.",
        )
    for alarm in sorted(board.alarms.active):
        advice, texts = advice_for(alarm), [text for (each, _), text in board.alarms.texts.items() if each == alarm]
        tone: Tone = "bad" if advice.is_grave else "warn"
        yield Notice(tone, advice.headline, advice.meaning, advice.remedy, tuple(texts[:_MOST_FACTS]))
    if plan and plan.warnings and plan.end > when.now:
        yield Notice(
            "warn",
            "The plan has a warning.",
            "It is the best plan that the board can make from what it has and knows.",
            "Act on it before that time if you can. It goes with the first plan to which it no longer applies.",
            plan.warnings[:_MOST_FACTS],
        )


def what_it_follows(station: Controller, when: LocalTime) -> str:
    plan, overrides = station.board.plan, station.board.overrides
    points = {name: point for (_, name), point in station.set_points.devices.items()}
    step = plan.step_at(when.now) if plan else None
    if plan is None or step is None or (points and not any(point.kw for point in points.values())):
        words = "The board follows no plan. Devices run by their own controllers."
    elif plan.basis.horizon is None:
        words = "The board follows the joint plan of a single run."
    elif plan.sources[step] == "alone":
        words = "The board plans alone, and keeps to the bands that it last agreed."
    else:
        made_at = station.board.joint_plan_at or min(moment_at(plan.basis.horizon.start), when.now)
        joint = f"the joint plan of {when(made_at)}"
        is_own = plan.sources[step] == "own" or any(point.follows == "own_plan" for point in points.values())
        words = f"The board follows {f'its own plan, inside the bands of {joint}' if is_own else joint}."
    if commanded := sorted(overrides.commands):
        words += f" Your command holds for {listed(commanded)}."
    if watched := sorted(station.watched):
        words += f" It only watches {listed(watched)}."
    return words


def _is_overdue(plan: Plan, when: LocalTime) -> bool:
    """By more than a step."""
    horizon = plan.basis.horizon
    return bool(horizon and minute_of(when.now) >= horizon.start + (horizon.every_steps + 1) * plan.step_minutes)
