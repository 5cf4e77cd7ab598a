"""The history on the operator's page: plans, absences and alarms in one list."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from cloud_broker.chronicle import Past
from cloud_broker.plans import LoopStatus, PlanRecord, Trigger
from messages.advice import advice_for
from messages.alarms import words_for
from mries_common.pages.live import Tone
from mries_common.pages.words import count, duration, listed, money, sentence, size

MOST_ENTRIES = 60
WHY: dict[Trigger, str] = {
    "every": "on schedule",
    "start": "as the aggregator started",
    "prices": "for new prices",
    "age": "as the last had grown old",
    "band": "as a board could not keep its band",
    "gain": "as a board expected a saving",
    "return": "as a board was back",
    "retry": "as another try",
    "members": "as an owner joined or left",
}


class Entry(NamedTuple):
    time: datetime
    tone: Tone
    text: str
    note: str = ""


def history(status: LoopStatus, past: Past) -> list[Entry]:
    """The newest first."""
    entries = [*_of_boards(past), *(_of_plan(plan, status.currency) for plan in status.history[-MOST_ENTRIES:])]
    return sorted(entries, key=lambda entry: entry.time)[::-1][:MOST_ENTRIES]


def _of_plan(plan: PlanRecord, currency: str) -> Entry:
    effort = f"{count(plan.rounds, 'round')}, {size(plan.edge_bytes)}, {duration(plan.seconds)}."
    if not plan.committed:
        return Entry(plan.made_at, "warn", f"A plan failed. It was begun {WHY[plan.trigger]}.", sentence(plan.reason))
    without = f", without {listed(plan.absent)}" if plan.absent else ""
    hours = f"{plan.steps * plan.step_minutes / 60:.3g} h"
    cost = "" if plan.cost is None else f"It expects {money(plan.cost, currency)} for {hours}{without}. "
    guessed = f"The prices of {count(plan.filled_steps, 'step')} were not yet published. " * bool(plan.filled_steps)
    reasons = "".join(f"{sentence(reason)} " for reason in dict.fromkeys(plan.left_out.values()))
    text = f"A new plan{without}, {WHY[plan.trigger]}."
    return Entry(plan.made_at, "warn" if plan.absent else "good", text, reasons + cost + guessed + effort)


def _of_boards(past: Past) -> Iterator[Entry]:
    for each in past.incidents:
        if each.alarms:
            tone: Tone = "bad" if any(advice_for(alarm).is_grave for alarm in each.alarms) else "warn"
            yield Entry(each.time, tone, f"{each.region} reported: {words_for(each.alarms)}.")
        elif each.alarms is not None:
            yield Entry(each.time, "idle", f"The alarms of {each.region} ended.")
        elif each.is_online:
            yield Entry(each.time, "idle", f"{each.region} connected.")
        else:
            yield Entry(each.time, "warn", f"{each.region} went away.")
