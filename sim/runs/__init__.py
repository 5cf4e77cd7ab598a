"""The run folder (format 1): what is in one, reading one back, and summing one up."""

from sim.runs.folder import Run, check_destination, load_run, load_summary
from sim.runs.result import RunResult
from sim.runs.summary import Summary
from sim.runs.wording import closing_text

__all__ = ["Run", "RunResult", "Summary", "check_destination", "closing_text", "load_run", "load_summary"]
