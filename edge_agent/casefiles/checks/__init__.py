"""The checks that span several values of a case: all that the partition and the physics take for granted."""

from edge_agent.case import Case
from edge_agent.casefiles.checks.carriers import check_carriers
from edge_agent.casefiles.checks.horizon import check_profiles, check_times, profile_uses
from edge_agent.casefiles.checks.hubs import check_hubs, check_limits_can_be_kept
from edge_agent.casefiles.checks.networks import check_networks
from edge_agent.casefiles.checks.operation import check_operation
from edge_agent.casefiles.checks.sharing import warn_of_shared_nodes
from edge_agent.casefiles.checks.units import warn_of_unit_slips
from edge_agent.casefiles.checks.values import check_values
from edge_agent.casefiles.problems import Findings, Problem

__all__ = ["check_case", "profile_problems", "profile_uses"]


def check_case(case: Case, findings: Findings, *, open_ended: bool = False) -> None:
    """`open_ended` profiles are a forecast to cut horizons from: of any length, and perhaps with gaps."""
    check_times(case, findings, open_ended=open_ended)
    for check in (check_profiles, check_carriers, check_values, check_hubs, check_networks, warn_of_unit_slips):
        check(case, findings)
    check_operation(case, findings)
    if not findings.errors:
        warn_of_shared_nodes(case, findings)
        if not open_ended:
            check_limits_can_be_kept(case, findings)


def profile_problems(case: Case) -> list[Problem]:
    """What is wrong with the values of a checked case's profiles, once some have been replaced."""
    findings = Findings()
    check_profiles(case, findings)
    check_values(case, findings)
    return findings.errors
