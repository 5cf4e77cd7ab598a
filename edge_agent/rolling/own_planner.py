"""When a board plans for itself: as each step begins and on news, unless the plan in force still holds."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from typing import NoReturn, Protocol

import numpy as np

from edge_agent.case import Case
from edge_agent.devices.device import LEVEL
from edge_agent.equipment import LOAD, Point
from edge_agent.metering.points import LIMIT
from edge_agent.rolling.asking import request_for
from edge_agent.rolling.band import Rows, balances_heat, band_key, import_key, networked
from edge_agent.rolling.board import Board
from edge_agent.rolling.checking import Checked, basis_after, hub_series
from edge_agent.rolling.folder import step_minutes_of
from edge_agent.rolling.giving_way import UNSERVED, unserved_in
from edge_agent.rolling.own_limits import OWN_HEAT, OWN_POWER, SITE_POWER, connection_limit, own_limits
from edge_agent.rolling.plan import Plan
from edge_agent.schedule import DECISIONS, Schedule
from messages.alarms import Alarm
from messages.horizon import Horizon
from messages.rounds import Array
from messages.timeline import Span, label_of, minute_of
from mries_common.errors import InputError

log = logging.getLogger("mries")

FIRST_READING = timedelta(seconds=15)
"""How long a board with meters waits for one after a step has begun."""
NEIGHBOURS_MOVE = timedelta(seconds=4)
"""By then the other hubs follow their plans for a new step. A board that sees them on its meters plans after them."""
LONGEST_SOLVE_S = 240.0
_SAME_KW, _SAME_SHARE = 0.5, 0.01


class Link(Protocol):
    def is_in_a_run(self) -> bool: ...

    def is_connected(self) -> bool: ...


class OwnPlanner:
    def __init__(self, board: Board) -> None:
        self._board = board
        self._worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="own plan")

    async def keep_planning(self, link: Link) -> NoReturn:
        board, clock, seen = self._board, self._board.clock, None
        board.on_sample.append(lambda sample: board.news.set() if board.is_replanning else None)
        while True:
            board.news.clear()
            wake_at = None
            if (plan := board.plan) and plan.basis.horizon and not board.time_check.is_lost():
                now, length = clock.now(), timedelta(minutes=plan.step_minutes)
                start = now - (now - plan.start) % length
                wake_at = start + length
                # A plan that has run out gives no set points to wait with.
                if start != seen and self._awaits_reading(start) and now < min(start + FIRST_READING, plan.end):
                    wake_at = start + FIRST_READING
                else:
                    # A run that is under way starts from the plan in force, which should stay while it lasts.
                    if not (link.is_in_a_run() and plan.end > wake_at):
                        await self._try(is_new_step=start != seen, is_connected=link.is_connected())
                    seen = start
                    self._release(wake_at)
            await clock.sleep(clock.nap_s(wake_at), wake=board.news)

    def _awaits_reading(self, start: datetime) -> bool:
        """Whether its loads were read in the step before, and not yet in this one."""
        times = [reading.seconds for point in self._loads() if (reading := self._board.meters.latest(point))]
        step_s = 3600 * self._board.case.step_hours
        ready = start + NEIGHBOURS_MOVE * self._sees_neighbours()
        return bool(times) and start.timestamp() - step_s <= max(times) < ready.timestamp()

    def _sees_neighbours(self) -> bool:
        return balances_heat(self._board.case) or SITE_POWER in self._board.meters.points

    def _loads(self) -> list[Point]:
        return [point for point in self._board.meters.points if point.kind == LOAD]

    def _release(self, next_step: datetime) -> None:
        """The control layer may follow the plan up to the next step, and must then wait for that step's own."""
        board, was_held = self._board, self._board.is_replanning
        board.replan_at = next_step if self._loads() else None
        if was_held and board.plan:
            for listener in board.on_plan:
                listener(board.plan)

    async def _try(self, *, is_new_step: bool, is_connected: bool) -> None:
        problem = None
        try:
            await self.plan(is_new_step=is_new_step, is_connected=is_connected)
        except TimeoutError:
            problem = f"the board found no plan of its own in {LONGEST_SOLVE_S:g} s, so the old one stands"
        except (InputError, OSError) as error:
            problem = f"the board cannot plan for itself: {error}"
        except asyncio.CancelledError:
            raise
        except Exception as error:
            log.exception("the own plan failed")
            problem = f"the board found no plan of its own, so the old one stands: {error}"
        self._board.alarms.set(Alarm.INTERNAL_ERROR, problem, "own plan")

    async def plan(self, *, is_new_step: bool = True, is_connected: bool = True) -> None:
        """From the step under way, if the plan in force no longer holds."""
        board, now = self._board, self._board.clock.now()
        plan = board.plan
        if plan is None or (horizon := plan.basis.horizon) is None or (span := _span(plan, horizon, now)) is None:
            return
        if (minutes := step_minutes_of(board.case)) != plan.step_minutes:
            raise InputError(f"its folder has steps of {minutes} minutes, and the joint plan of {plan.step_minutes}.")
        case, basis = board.case_for(horizon, span)
        agreed = plan.agreed_over(span)
        is_overdue = span.start >= horizon.start + horizon.every_steps * span.step_minutes
        limits = self._limits(case, plan, agreed, is_cut_off=not is_connected)
        # With no meters to follow, set points change within a step only for that step's own sake.
        if basis.overridden == plan.basis.overridden and _still_holds(
            case, plan, span, limits, steps=span.steps if is_new_step or self._loads() else 1
        ):
            return
        async with board.clock.timeout(LONGEST_SOLVE_S):
            found = await board.clock.in_thread(lambda: _solve(case, agreed, limits), self._worker)
        if board.plan is not plan:
            return
        if is_overdue and plan.sources[-1] != "alone":
            log.warning("no joint plan came for %s, so this board plans alone", label_of(span.start, plan.zone))
        basis = basis_after(basis, case, found.schedule, found.unmet)
        board.replan_at = None
        board.adopt(plan.run, basis, found.schedule, "alone" if is_overdue else "own")
        if request := request_for(case, found, limits, plan):
            for listener in board.on_request:
                listener(request)

    def _limits(self, case: Case, plan: Plan, agreed: Rows, *, is_cut_off: bool) -> Rows:
        read = {point: self._settled(point, plan) for point in (OWN_HEAT, OWN_POWER, SITE_POWER)}
        read[LIMIT] = limit.value if (limit := self._board.meters.latest(LIMIT)) else None
        limits = own_limits(case, agreed, {point: kw for point, kw in read.items() if kw is not None}, is_cut_off)
        return limits if SITE_POWER in self._board.meters.points else limits | connection_limit(case, agreed)

    def _settled(self, point: Point, plan: Plan) -> float | None:
        """A reading that shows what the neighbours do with their latest plans."""
        board, now = self._board, self._board.clock.now()
        start = now - (now - plan.start) % timedelta(minutes=plan.step_minutes)
        reading, moved_at = board.meters.latest(point), max(start + NEIGHBOURS_MOVE, board.joint_plan_at or start)
        return board.meters.fresh(point, now) if reading and reading.seconds >= moved_at.timestamp() else None


def _span(plan: Plan, horizon: Horizon, now: datetime) -> Span | None:
    """To the joint plan's end. Once less than half of that is left, a whole horizon, over which its bands repeat."""
    length = plan.step_minutes
    later = (minute_of(now) - horizon.start) // length
    first = horizon.start + later * length
    steps = (max(plan.span.end, horizon.span(length).end) - first) // length
    if 2 * steps < horizon.steps and not horizon.last:
        steps = horizon.steps
    return Span(first, steps, length) if steps > 0 and first >= plan.first else None


def _still_holds(case: Case, plan: Plan, span: Span, limits: Rows, steps: int) -> bool:
    """Whether its set points, from the present state and at the latest forecasts, lead where it says for `steps`."""
    if span.end > plan.span.end:
        return False
    offset = (span.start - plan.first) // span.step_minutes
    planned = {key: values[offset:][: span.steps] for key, values in plan.series.items()}
    decided = {key: values for key, values in planned.items() if (key.kind, key.quantity) in DECISIONS}
    # A shortfall in an own plan is looked at again, since the neighbours may have to be asked once it is near.
    if plan.sources[offset] == "agreed":
        case, planned = _as_served(case, planned)
    if (found := hub_series(case, Schedule(case.times, decided), steps)) is None:
        return False
    for key, values in found.items():
        is_compared = key.quantity == LEVEL or key.quantity.endswith(("_load_kw", "_import_kw"))
        if is_compared and key in planned and not _is_same(values[:steps], planned[key][:steps]):
            return False
    for carrier in networked(case):
        drawn_kw = planned[import_key(case, carrier)][:steps]
        least_kw, most_kw = (limits[band_key(case, carrier, field)][:steps] for field in ("least_kw", "most_kw"))
        if not _is_same(np.clip(drawn_kw, least_kw, most_kw), drawn_kw):
            return False
    return True


def _as_served(case: Case, planned: Rows) -> tuple[Case, Rows]:
    """Both with each load less what the plan leaves unserved of it."""
    region, profiles, rows = case.regions[0], dict(case.profiles), dict(planned)
    loads = dict(region.loads)
    for key, kw in unserved_in(planned).items():
        if (carrier := key.quantity.removesuffix(UNSERVED)) in loads:
            profiles[f" served {carrier}"] = tuple((case.series(loads[carrier]) - np.nan_to_num(kw)).tolist())
            loads[carrier], load = f" served {carrier}", key._replace(quantity=f"{carrier}_load_kw")
            rows[load] = planned[load] - np.nan_to_num(kw)
    served = {"regions": (region.model_copy(update={"loads": loads}),), "profiles": profiles}
    return case.model_copy(update=served), rows


def _is_same(values: Array, planned: Array) -> bool:
    size = float(np.abs(planned).max())
    return bool(np.abs(values - planned).max() <= max(min(_SAME_KW, 0.05 * size), _SAME_SHARE * size, 0.01))


def _solve(case: Case, agreed: Rows, limits: Rows) -> Checked:
    from edge_agent.rolling.own_plan import solve_own

    return solve_own(case, agreed, limits)
