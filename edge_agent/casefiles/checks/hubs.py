"""Check the regions and their devices."""

from collections.abc import Iterable
from itertools import groupby

from edge_agent.case import Case, Region
from edge_agent.casefiles.checks.places import placed_devices, placed_regions
from edge_agent.casefiles.limits import MAX_DEVICES, MAX_NAME_LENGTH, MAX_REGIONS
from edge_agent.casefiles.problems import TOP, Findings, Place
from edge_agent.devices.device import Device, Mistake


def check_hubs(case: Case, findings: Findings) -> None:
    if len(case.regions) > MAX_REGIONS:
        findings.error(TOP.at("regions"), f"{len(case.regions):,} are over the limit of {MAX_REGIONS}. Merge some")
    _check_names([(case.name, TOP)], findings)
    _check_names(((region.name, place) for region, place in placed_regions(case)), findings)
    _check_names(((unit.name, findings.row("generators", i)) for i, unit in enumerate(case.generators)), findings)
    for region, place in placed_regions(case):
        if region.share is None and any(other.share for other in case.regions):
            findings.warn(place.at("share"), "is missing, so it counts as 1 beside the other regions' shares. Add it")
        if len(devices := placed_devices(region, place)) > MAX_DEVICES:
            findings.error(place, f"is over the limit of {MAX_DEVICES} devices. Merge those that are alike")
            continue
        _check_device_names(devices, findings)
        for device, at in devices:
            _report(device.mistakes(), at, findings)
            _report(device.mistakes_among([other for other, _ in devices if other is not device]), at, findings)
        _check_gas_supply(case, region, place, findings)


def check_limits_can_be_kept(case: Case, findings: Findings) -> None:
    """For a case with no other error."""
    for region, place in placed_regions(case):
        for device, at in placed_devices(region, place):
            _report([*device.unreachable_limits(case)] or device.yielding_limits(case), at, findings)


def _report(mistakes: Iterable[Mistake], place: Place, findings: Findings) -> None:
    for key, text, is_warning in mistakes:
        (findings.warn if is_warning else findings.error)(place.at(key) if key else place, text)


def _check_device_names(devices: list[tuple[Device, Place]], findings: Findings) -> None:
    """A schedule tells devices apart by kind and name, but a state or a reading only by quantity and name."""
    for _, alike in groupby(devices, lambda placed: placed[0].kind):
        _check_names(((device.name, at) for device, at in alike), findings)
    kinds: dict[tuple[str, str], str] = {}
    for device, at in devices:
        if others := {kinds.setdefault((key, device.name), device.kind) for key in device.carried} - {device.kind}:
            findings.error(at.at("name"), f"{device.name!r} is also a {min(others)}. Give each its own name")


def _check_names(named: Iterable[tuple[str, Place]], findings: Findings) -> None:
    seen = set()
    for name, place in named:
        if name and name in seen:
            findings.error(place.at("name"), f"{name!r} is a duplicate. Give each its own name")
        if len(name) > MAX_NAME_LENGTH:
            findings.error(place.at("name"), f"is over the limit of {MAX_NAME_LENGTH} characters. Shorten it")
        seen.add(name)


def _check_gas_supply(case: Case, region: Region, place: Place, findings: Findings) -> None:
    load = region.loads.get("gas", 0.0)
    users = [device.name for device in region.devices if "gas" in device.carriers]
    users += ["loads.gas"] * (load != 0)
    if users and case.gas and region.gas_node is None:
        findings.error(place.at("gas_node"), f"is missing, and gas is needed for {', '.join(users)}. Add it")
