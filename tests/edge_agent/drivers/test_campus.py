"""Real agents, drivers and feeds operate the campus behind Modbus. benchmarks/campus_day.py does it for a day."""

import asyncio
from datetime import timedelta

from benchmarks.campus_day import AT_CONNECTION, MIDNIGHT, Limit, campus, operate, uncontrolled_s, unserved_kwh

POLL_S = 120


def plain_campus():
    """With no peak charge, and a boiler for the heat pump. Shedding that would leave heat short until the next poll."""
    case = campus()
    pool, school, flats = case.regions
    regions = (pool, school.model_copy(update={"converters": flats.converters}), flats)
    return case.model_copy(update={"regions": regions, "prices": case.prices.model_copy(update={"peak_per_kw": 0.0})})


def cheap_first_hour(moment):
    """Every good plan then charges the cars at full power, so that both limits bite."""
    return 45 if moment < MIDNIGHT + timedelta(hours=1) else 300


def test_limits_are_obeyed_and_lifted_and_a_killed_agents_battery_lets_go(tmp_path):
    limits = [
        Limit("flats", MIDNIGHT + timedelta(minutes=3), 4, 32),
        Limit(AT_CONNECTION, MIDNIGHT + timedelta(minutes=21), 12, 110),
    ]
    day = asyncio.run(operate(tmp_path, MIDNIGHT, 0.76, POLL_S, limits, plain_campus(), cheap_first_hour))
    assert day.requests.keys() == {"energy-charts", "open-meteo"}
    assert all(plan.committed and not plan.absent for plan in day.plans)
    assert (uncontrolled_s(day), round(unserved_kwh(day))) == (0, 0)
    for limit, obeyed in zip(limits, day.limits, strict=True):
        assert obeyed.before_kw > limit.kw + 5
        assert obeyed.seconds <= POLL_S
        assert max(obeyed.highest_kw, obeyed.planned_kw) <= limit.kw + 0.5 < obeyed.planned_after_kw
    assert day.timer_s * 2 / 3 <= day.released_after_s <= day.timer_s
