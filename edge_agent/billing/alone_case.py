"""The case behind a cost alone: one hub on a connection of its own, with no heat network."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from edge_agent.case import DEVICE_LISTS, ONE_BUS, Case, PowerSettings, Prices, Region
from edge_agent.devices.last_resorts import shedding_of, surplus_of
from edge_agent.schedule import Key, key_of
from messages.rounds import Array
from messages.settlement.prices import PeriodPrices

_NO_EXPORT_LIMIT_KW = 1e6


class Need(NamedTuple):
    """Of a backup that supplies what is missing, or of a dump for a surplus."""

    carrier: str
    is_backup: bool


LastResorts = dict[Need, Array]
"""In kW."""


def case_alone(case: Case, region: Region, prices: PeriodPrices) -> Case:
    """`case` is the whole site or this region's part, and gives the same result either way."""
    hub = region.model_copy(update={"bus": ONE_BUS, "gas_node": None, "heat_node": None, "share": None})
    alone = Case(
        name=region.name,
        step_hours=case.step_hours,
        currency=case.currency,
        prices=Prices(electricity=0.0),
        power=PowerSettings(source=ONE_BUS, max_export_kw=_export_limit_kw(case)),
        regions=(hub,),
        times=case.times,
        profiles={column: case.profiles[column] for column in sorted(hub.columns())},
    )
    columns = {}
    for key, price in {
        "electricity": prices.electricity,
        "electricity_export": prices.export,
        "gas": prices.gas,
    }.items():
        alone, columns[key] = _with_column(alone, f"{key}_price", price)
    peak = {"peak_per_kw": prices.peak_per_kw, "peak_so_far_kw": prices.peak_so_far_kw}
    return alone.model_copy(update={"prices": Prices.model_validate(columns | peak)})


def _export_limit_kw(case: Case) -> float:
    """A hub that has the connection to itself is alone already, and keeps the connection's limit."""
    is_shared = len(case.regions) > 1 or case.boundaries or case.power_loads
    return _NO_EXPORT_LIMIT_KW if is_shared else case.power.max_export_kw


def with_last_resorts(
    case: Case, limits: LastResorts, backup_price: Array, dump_price: Array
) -> tuple[Case, dict[Need, Key]]:
    """The case with a device for each need, and the key of each one's power in a schedule."""
    hub, keys = case.regions[0], {}
    for need, most_kw in limits.items():
        label = f"{'backup' if need.is_backup else 'dumped'}_{need.carrier}"
        case, limit = _with_column(case, f"{label}_limit", most_kw)
        case, price = _with_column(case, f"{label}_price", backup_price if need.is_backup else dump_price)
        name = _unused(label, [device.name for device in hub.devices])
        device = (shedding_of if need.is_backup else surplus_of)(need.carrier, price)
        device = device.model_copy(update={"name": name, "max_kw": limit})
        field = next(field for field, kind in DEVICE_LISTS.items() if isinstance(device, kind))
        hub = hub.model_copy(update={field: (*getattr(hub, field), device)})
        keys[need] = key_of(hub.name, device, device.decisions[0])
    return case.model_copy(update={"regions": (hub,)}), keys


def _with_column(case: Case, name: str, values: Array) -> tuple[Case, str]:
    name = _unused(name, case.profiles)
    return case.model_copy(update={"profiles": case.profiles | {name: tuple(np.round(values, 9).tolist())}}), name


def _unused(name: str, taken: Collection[str]) -> str:
    while name.casefold() in map(str.casefold, taken):
        name = f"alone_{name}"
    return name
