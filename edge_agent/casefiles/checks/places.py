"""The parts of a case, each with its place in the files."""

from collections.abc import Iterator
from typing import Any

from edge_agent.case import Case, Part, Region
from edge_agent.casefiles.layout import DEVICE_LISTS
from edge_agent.casefiles.problems import TOP, Findings, Place


def placed_regions(case: Case) -> Iterator[tuple[Region, Place]]:
    return ((region, TOP.at("regions").item(region.name, index)) for index, region in enumerate(case.regions))


def placed_devices(region: Region, place: Place, *kinds: str) -> list[tuple[Any, Place]]:
    """Those of these lists of a region, or else of all its lists."""
    lists = ((kind, getattr(region, kind)) for kind in kinds or DEVICE_LISTS)
    return [(unit, place.at(kind).item(unit.name, i)) for kind, units in lists for i, unit in enumerate(units)]


def placed_parts(case: Case, findings: Findings) -> Iterator[tuple[Part, Place]]:
    """Every part that can hold a profile."""
    yield from ((getattr(case, section), TOP.at(section)) for section in ("prices", "emissions", "power"))
    for region, place in placed_regions(case):
        yield region, place
        yield from placed_devices(region, place)
    for table in ("power_loads", "generators", "gas_loads", "heat_pipes"):
        yield from ((row, findings.row(table, index)) for index, row in enumerate(getattr(case, table)))
