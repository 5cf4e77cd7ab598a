"""The run folder (format 1): write one from a result, read one back, and sum one up."""

from sim.runs.folder import Run, check_destination, load_run, load_summary
from sim.runs.result import RunResult
from sim.runs.summary import Summary
from sim.runs.wording import closing_text
from sim.runs.writing import write_run

__all__ = ["Run", "RunResult", "Summary", "check_destination", "closing_text", "load_run", "load_summary", "write_run"]
