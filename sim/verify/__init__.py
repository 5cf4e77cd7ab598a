"""Judge a schedule from its decisions alone, by exact physics that shares no code with the optimization model."""

from sim.verify.findings import TOLERANCES, Check, Cost, Fault, Verification
from sim.verify.judge import verify

__all__ = ["TOLERANCES", "Check", "Cost", "Fault", "Verification", "verify"]
