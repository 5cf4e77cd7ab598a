"""Read, check and write case folders."""

from edge_agent.casefiles.checks import profile_problems
from edge_agent.casefiles.loading import (
    CheckedCase,
    load_case,
    load_open,
    load_whole_case,
    require_one_horizon,
    validate,
)
from edge_agent.casefiles.problems import CaseError, Problem
from edge_agent.casefiles.writing import write_case

__all__ = [
    "CaseError",
    "CheckedCase",
    "Problem",
    "load_case",
    "load_open",
    "load_whole_case",
    "profile_problems",
    "require_one_horizon",
    "validate",
    "write_case",
]
