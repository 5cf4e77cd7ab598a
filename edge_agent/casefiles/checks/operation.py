"""Check the keys that only a running site uses: the weather, and who balances the heat network."""

from edge_agent.case import Case
from edge_agent.casefiles.checks.horizon import profile_uses
from edge_agent.casefiles.problems import TOP, Findings


def check_operation(case: Case, findings: Findings) -> None:
    _check_weather(case, findings)
    if case.heat and case.heat.balanced_by:
        _check_balancing_region(case, case.heat.balanced_by, findings)


def _check_weather(case: Case, findings: Findings) -> None:
    for key, profile in case.weather.profile_items():
        place = TOP.at("weather").at(key)
        if not isinstance(profile, str):
            if profile == profile:  # NaN has been reported.
                findings.error(place, "is a number, from which nothing can be learnt. Name a column of profiles.csv")
            continue
        for use in profile_uses(case, findings):
            if use.profile == profile and use.place != place:
                text = f"{profile!r} is also used by {use.place.key}. Give the weather a column of its own"
                findings.error(place, text)
                break


def _check_balancing_region(case: Case, name: str, findings: Findings) -> None:
    place, regions = TOP.at("heat.balanced_by"), {region.name: region for region in case.regions}
    if (region := regions.get(name)) is None:
        # A region's own folder does not know the others.
        if not case.boundaries:
            findings.error(place, f"there is no region {name!r}.{findings.suggest(name, regions)} Correct the name")
    elif region.heat_node is None:
        findings.error(place, f"{name!r} has no heat_node. Name a region on the heat network")
    elif not any(device.can("supplies", "heat") for device in region.devices):
        findings.error(place, f"{name!r} has no device that makes heat. Name the region with the network's main plant")
