"""The checks that span several values of a case: all that the partition and the physics take for granted."""

from edge_agent.case import Case
from edge_agent.casefiles.checks.horizon import check_profiles, check_times, profile_uses
from edge_agent.casefiles.checks.hubs import check_hubs
from edge_agent.casefiles.checks.networks import check_networks
from edge_agent.casefiles.checks.units import warn_of_unit_slips
from edge_agent.casefiles.problems import Findings

__all__ = ["check_case", "profile_uses"]


def check_case(case: Case, findings: Findings) -> None:
    for check in (check_times, check_profiles, check_hubs, check_networks, warn_of_unit_slips):
        check(case, findings)
