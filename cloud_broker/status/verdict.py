"""The loop's health for a person: what is wrong, what that means, and what to do."""

from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

from cloud_broker.chronicle import Past
from cloud_broker.plans import LoopStatus, PlanRecord
from cloud_broker.status.health import Health
from messages.advice import advice_for
from messages.alarms import words_for
from mries_common.pages.live import Notice, Tone, Verdict, verdict_on
from mries_common.pages.local_time import LocalTime
from mries_common.pages.words import listed, sentence

_READ_THE_LOG = "Read the log with journalctl -u mries-cloud."
_SLOW_START = timedelta(hours=1)


class BoardState(NamedTuple):
    region: str
    tone: Tone
    label: str
    explanation: str


def verdict(status: LoopStatus, notices: list[Notice], when: LocalTime) -> Verdict:
    plan = status.standing
    if plan and plan.end > when.now:
        return verdict_on(
            notices, f"The plan in force was made {when.ago(plan.made_at)}, and reaches to {when(plan.end)}."
        )
    return verdict_on(notices, "No joint plan is in force.")


def notices(status: LoopStatus, health: Health, billing_problem: str, when: LocalTime) -> Iterator[Notice]:
    """There is at least one whenever `health` is not ok."""
    if not status.broker_connected:
        yield Notice(
            "bad",
            "The broker cannot be reached.",
            "No joint plan can be made, and nothing is heard of the boards. Each keeps to its last plan and its band.",
            "Check the broker with systemctl status mries-broker. All reconnect by themselves.",
        )
    yield from _of_plans(status, health, when)
    if status.broker_connected and status.standing:
        yield from _of_boards(status, status.standing)
    for region, alarms in status.alarms.items():
        is_current = status.broker_connected and status.online.get(region)
        for alarm in alarms:
            advice = advice_for(alarm)
            title = f"{region} {'reports' if is_current else 'last reported'}: {words_for([alarm])}."
            remedy = f"Tell its owner, whose page has the details. {advice.remedy}"
            yield Notice("bad" if advice.is_grave and is_current else "warn", title, advice.meaning, remedy)
    if billing_problem:
        meaning = "Plans go on, and the boards keep their readings, so nothing is lost yet."
        yield Notice("warn", "The bills cannot be kept.", meaning, _READ_THE_LOG, (billing_problem,))
    if status.change_waits_for:
        yield Notice(
            "calm",
            "An owner is about to join or leave.",
            "Plans keep the regions as they were until all who are affected are ready.",
            "Admit the new owner, give each affected board its new folder, and start it.",
            tuple(f"{region} {lack}" for region, lack in status.change_waits_for.items()),
        )
    if status.prices.problems:
        yield Notice(
            "warn",
            "The prices need a look.",
            "Plans go on. Where prices are missing, those of the last like day stand in, which can cost money.",
            "Check prices.csv and the price feeds in system.toml. mries import prices adds prices by hand.",
            status.prices.problems,
        )


def _of_plans(status: LoopStatus, health: Health, when: LocalTime) -> Iterator[Notice]:
    plan, failed = status.standing, status.latest if status.latest and not status.latest.committed else None
    facts = (sentence(failed.reason),) if failed else ()
    awaited = [region for region, is_online in status.online.items() if not is_online]
    if plan is None and awaited and status.broker_connected:
        is_slow = bool(status.history) and when.now - status.history[0].made_at > _SLOW_START
        yield Notice(
            "warn" if is_slow else "calm",
            f"Starting: waiting for {listed(awaited)}.",
            "The first plan needs every board. Until then, devices run by their own controllers.",
            "Start mries-edge on each board. If one runs and does not appear here, run it there with --self-test.",
        )
    elif plan is None and not failed:
        yield Notice("calm", "Starting: there is no plan yet.", "The first takes a minute or two.", "Wait.")
    elif health.state == "failing":
        what = "has run out" if plan and plan.end <= when.now else "is overdue" if plan else "failed"
        meaning = "Boards plan for themselves, which costs more." if plan else "Devices run by their own controllers."
        yield Notice("bad", f"The {'joint' if plan else 'first'} plan {what}.", meaning, _READ_THE_LOG, facts)
    elif failed:
        meaning = "The plan before it stays in force, and the aggregator tries again."
        yield Notice("warn", "The latest plan failed.", meaning, f"Nothing, unless it repeats. {_READ_THE_LOG}", facts)


def _of_boards(status: LoopStatus, plan: PlanRecord) -> Iterator[Notice]:
    if away := [region for region, is_online in status.online.items() if not is_online]:
        yield Notice(
            "warn",
            f"{listed(away)} {'are' if away[1:] else 'is'} away.",
            "A board that is away plans for itself inside its band, and the others plan around what it last agreed.",
            "Ask its owner to check the board's power and network. It rejoins by itself.",
        )
    if left_out := [region for region in plan.absent if status.online.get(region)]:
        yield Notice(
            "warn",
            f"The plan was made without {listed(left_out)}.",
            "It assumes that such a region keeps to what it last agreed. The next plan tries to include it.",
            "Nothing, unless it repeats. Then ask its owner to look at the board's page.",
            tuple(dict.fromkeys(sentence(plan.left_out[region]) for region in left_out if region in plan.left_out)),
        )


def board_states(status: LoopStatus, past: Past, when: LocalTime) -> Iterator[BoardState]:
    for region, is_online in status.online.items():
        seen, plan, alarms = past.last(region, "is_online"), status.standing, status.alarms.get(region, ())
        is_assumed = plan is not None and region in plan.absent
        if not status.broker_connected:
            yield BoardState(region, "idle", "unknown", "Nothing is heard of it without the broker.")
        elif not is_online and plan is None:
            yield BoardState(region, "calm", "awaited", "It has not connected yet.")
        elif not is_online:
            since = (
                f"Its link ended {when.ago(seen.time)}." if seen and not seen.is_online else "It has not been heard."
            )
            part = "assumes that it keeps to what it last agreed" if is_assumed else "was made while it was there"
            yield BoardState(region, "warn", "away", f"{since} The plan {part}.")
        elif is_assumed and plan:
            why = sentence(plan.left_out.get(region, "it was away when the plan was made"))
            yield BoardState(region, "warn", "left out", f"It is online, but the plan assumes its part. {why}")
        elif alarms:
            tone: Tone = "bad" if any(advice_for(alarm).is_grave for alarm in alarms) else "warn"
            yield BoardState(region, tone, "alarm", f"It is online, and reports: {words_for(alarms)}.")
        else:
            part = "It agreed the plan in force." if plan else "It is ready for the first plan."
            yield BoardState(region, "good", "online", part)
