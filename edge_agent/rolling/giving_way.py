"""What gives way when a plan cannot meet everything: end levels and reserves first, then loads, and never a rating.

Each has a price above every real option, so the plan stays an ordinary optimization. Nobody pays those prices.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from edge_agent.case import DEVICE_LISTS, Case, Region
from edge_agent.devices.device import Device, Penalties
from edge_agent.devices.last_resorts import shedding_of, surplus_of
from edge_agent.schedule import Key, Schedule, key_of
from edge_agent.shortfall import Unmet, UnmetKind
from messages.rounds import Array
from messages.system import price_scale

RESERVE_PRICE = 20.0
"""In highest prices. Above what a kWh can cost to make and store."""
LOAD_PRICE = 5.0
"""In reserve prices, so that no load is shed to run a heat pump that fills a tank."""
SURPLUS_PRICE = 2.0
"""In load prices, so that no engine runs for its power while nothing can take its heat."""
UNSERVED = "_unserved_kw"
"""After a carrier, a quantity of a hub in a schedule."""
_NOISE_KW, _NOISE_SHARE, _LEAST_NOISE_KW = 0.25, 0.01, 0.005
HEAT_SURPLUS = "heat_surplus_kw"
_LOAD_PRICES, _SURPLUS_PRICES = " price of unserved load", " price of surplus"


def penalties_of(case: Case) -> Penalties:
    tariff = case.tariff
    bought = np.abs([tariff.electricity_with_carbon, tariff.gas_with_carbon, tariff.export_price])
    highest = max(float(bought.max()), price_scale(tariff.electricity_price.tolist(), tariff.gas_price.tolist()))
    own = [part.cost_per_kwh for part in case.generators] + [
        float(np.abs(case.series(value)).max())
        for region in case.regions
        for device in region.devices
        for key, value in device.profile_items()
        if key == "cost_per_kwh"
    ]
    # Twice these, so that the losses of charging do not tip the balance.
    level = RESERVE_PRICE * highest + 2 * (tariff.peak_per_kw / case.step_hours + max([0.0, *own]))
    delay = RESERVE_PRICE * highest
    return Penalties(level=level, delay=delay / case.steps, load=LOAD_PRICE * (level + delay))


def with_soft_limits(case: Case) -> Case:
    """The case with devices whose own levels may be missed."""
    penalties = penalties_of(case)

    def softened(region: Region) -> Region:
        lists = {field: tuple(unit.giving_way(penalties) for unit in getattr(region, field)) for field in DEVICE_LISTS}
        return region.model_copy(update=lists)

    return case.model_copy(update={"regions": tuple(map(softened, case.regions))})


class _LastResort(NamedTuple):
    device: Device
    quantity: str
    """Of the hub, under which a schedule gives its power."""
    most_kw: Array


def giving_way(case: Case, *, with_surplus: bool) -> Case:
    """One region's case, with limits that may give way. A near load is dearer, as a later shortfall may never come.

    `with_surplus` is for a plan that some region is not part of. The heat agreed with it comes, needed or not.
    """
    region = with_soft_limits(case).regions[0]
    prices = penalties_of(case).load * (1 + 0.5 / (1 + np.arange(case.steps)))
    profiles = case.profiles | {
        _LOAD_PRICES: tuple(prices.tolist()),
        _SURPLUS_PRICES: tuple((SURPLUS_PRICE * prices).tolist()),
    }
    for device, _, most_kw in _last_resorts(case, with_surplus):
        profiles[device.name] = tuple(most_kw.tolist())
        field = next(field for field, kind in DEVICE_LISTS.items() if isinstance(device, kind))
        region = region.model_copy(update={field: (*getattr(region, field), device)})
    return case.model_copy(update={"regions": (region,), "profiles": profiles})


def _last_resorts(case: Case, with_surplus: bool) -> Iterator[_LastResort]:
    region = case.regions[0]
    for carrier, load in region.loads.items():
        yield _LastResort(shedding_of(carrier, _LOAD_PRICES), carrier + UNSERVED, np.maximum(case.series(load), 0.0))
    if with_surplus and any(port.network == "heat" for port in case.boundaries):
        most_kw = case.series(sum(pipe.max_kw for pipe in case.heat_pipes))
        yield _LastResort(surplus_of("heat", _SURPLUS_PRICES), HEAT_SURPLUS, most_kw)


def without_last_resorts(soft: Case, schedule: Schedule) -> Schedule:
    """In a verified schedule of a case from `giving_way`, what gives way is then no set point, and costs nothing."""
    region, series = soft.regions[0], dict(schedule.series)
    cost = _hub_key(region, "operating_cost")
    for device, quantity, most_kw in _last_resorts(soft, with_surplus=True):
        if (kw := series.pop(key_of(region.name, device, device.decisions[0]), None)) is None:
            continue
        prices = soft.series(_SURPLUS_PRICES if quantity == HEAT_SURPLUS else _LOAD_PRICES)
        series[cost] = np.round(series[cost] - prices * kw * soft.step_hours, 6) + 0.0
        if (is_real := kw > np.clip(_NOISE_SHARE * most_kw, _LEAST_NOISE_KW, _NOISE_KW)).any():
            series[_hub_key(region, quantity)] = kw * is_real
    return Schedule(schedule.times, series)


def unserved_in(series: Mapping[Key, Array]) -> dict[Key, Array]:
    return {key: kw for key, kw in series.items() if key.kind == "hub" and key.quantity.endswith(UNSERVED)}


def unmet_in(case: Case, schedule: Schedule) -> Iterator[Unmet]:
    """What gives way in a verified schedule: the loads and surpluses that it names, and the devices' missed limits."""
    for key, kw in unserved_in(schedule.series).items():
        yield Unmet.of(
            key.region, key.quantity.removesuffix(UNSERVED), "the load", "load", kw * case.step_hours, case.times
        )
    for region in case.regions:
        if (surplus_kw := schedule.series.get(_hub_key(region, HEAT_SURPLUS))) is not None:
            yield Unmet.of(region.name, "heat", "the heat network", "surplus", surplus_kw * case.step_hours, case.times)
        for device in region.devices:
            for missed in device.missed_limits(case, partial(_series_of, schedule, region, device)):
                what = f"{missed.key} of {device.kind} {device.name}"
                kind: UnmetKind = "level" if missed.is_level else "load"
                yield Unmet.of(region.name, missed.carrier, what, kind, missed.kwh, case.times, missed.is_scarce)


def _series_of(schedule: Schedule, region: Region, device: Device, quantity: str) -> Array:
    return schedule.series[key_of(region.name, device, quantity)]


def _hub_key(region: Region, quantity: str) -> Key:
    return Key(region.name, "hub", region.name, quantity)
