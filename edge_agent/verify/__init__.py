"""Judge a schedule from its decisions alone, by exact physics that shares no code with the optimization model."""

from edge_agent.verify.findings import TOLERANCES, Check, Cost, Fault, Verification
from edge_agent.verify.judge import verify, verify_part

__all__ = ["TOLERANCES", "Check", "Cost", "Fault", "Verification", "verify", "verify_part"]
