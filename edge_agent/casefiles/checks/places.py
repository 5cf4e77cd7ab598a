"""The parts of a case, each with its place in the files."""

from collections.abc import Iterator

from edge_agent.case import DEVICE_LISTS, Case, Region
from edge_agent.casefiles.problems import TOP, Findings, Place
from edge_agent.devices.device import Device
from edge_agent.schema import Part


def placed_regions(case: Case) -> Iterator[tuple[Region, Place]]:
    return ((region, TOP.at("regions").item(region.name, index)) for index, region in enumerate(case.regions))


def placed_devices(region: Region, place: Place) -> list[tuple[Device, Place]]:
    lists = ((field, getattr(region, field)) for field in DEVICE_LISTS)
    return [(unit, place.at(field).item(unit.name, i)) for field, units in lists for i, unit in enumerate(units)]


def placed_parts(case: Case, findings: Findings) -> Iterator[tuple[Part, Place]]:
    """Every part that can hold a profile."""
    sections = ("prices", "emissions", "power", "weather", "settlement")
    yield from ((getattr(case, section), TOP.at(section)) for section in sections)
    for region, place in placed_regions(case):
        yield region, place
        yield from placed_devices(region, place)
    for table in ("power_loads", "generators", "gas_loads", "heat_pipes"):
        yield from ((row, findings.row(table, index)) for index, row in enumerate(getattr(case, table)))
