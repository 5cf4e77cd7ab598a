"""Read, check and write case folders."""

from edge_agent.casefiles.loading import load_case, validate
from edge_agent.casefiles.writing import write_case

__all__ = ["load_case", "validate", "write_case"]
