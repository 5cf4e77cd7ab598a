"""The loop of `mries-cloud --operate`: stay quiet, and plan only when there is a reason."""

from datetime import datetime, timedelta

from cloud_broker.folder import Site
from cloud_broker.plans import Trigger
from cloud_broker.service.pacing import Pace
from cloud_broker.service.planner import Planner
from cloud_broker.service.triggers import Triggers
from messages.timeline import Span, minute_of, moment_at
from mries_common.errors import ExitCode

_GATHERING = timedelta(seconds=2)
"""Between a request and its plan, so that the other boards have the readings of the same moment too."""
_URGENT_PLAN_S = 900.0


async def keep_operating(planner: Planner, pace: Pace, triggers: Triggers) -> ExitCode:
    """`pace` ticks before each step. It ends only when it is cancelled."""
    clock = planner.clock
    trigger: Trigger = "start"
    is_urgent = False
    while True:
        site, began = planner.reread(), clock.now()
        start, seconds = pace.next_plan(site, planner.status(), clock)
        if is_urgent:
            start, seconds = moment_at(site.step_at(minute_of(began))), min(pace.time_limit_s, _URGENT_PLAN_S)
        steps, last = pace.steps_from(site, start)
        planner.wanted.clear()
        if steps:
            every_steps = round(triggers.longest_age_s / (60 * site.step_minutes))
            triggers.note(await planner.plan(start, steps, seconds, last, every_steps, trigger), planner.status())
        trigger, is_urgent = await _next_trigger(planner, pace, triggers, site, began)


async def _next_trigger(
    planner: Planner, pace: Pace, triggers: Triggers, planned_with: Site, began: datetime
) -> tuple[Trigger, bool]:
    clock = planner.clock
    while True:
        tick = pace.next_tick(planner.site, planner.status(), began)
        while began <= clock.now() < tick:
            if triggers.at_once(planner.wanted, clock.monotonic()):
                gathered = clock.monotonic() + _GATHERING.total_seconds()
                while (left_s := gathered - clock.monotonic()) > 0:
                    await planner.listen(left_s)
                return "band", True
            await planner.listen(clock.nap_s(tick))
        site, began = planner.reread(), clock.now()
        start = site.step_at(minute_of(began)) + site.step_minutes
        steps, _ = pace.steps_from(site, moment_at(start))
        span = Span(start, steps, site.step_minutes)
        if steps and site is not planned_with and _prices(site, span) != _prices(planned_with, span):
            planner.wanted.add("prices")
        if steps and (
            due := triggers.before_step(moment_at(start), planner.status(), planner.wanted, clock.monotonic())
        ):
            return due, False
        # A board that still wants a plan asks again.
        planner.wanted.clear()


def _prices(site: Site, span: Span) -> object:
    """All that a plan takes from the folder, but for its regions. A change of those has its own trigger."""
    system, filled_steps = site.over(span)
    return system.model_dump(exclude={"regions", "boundaries"}), filled_steps
