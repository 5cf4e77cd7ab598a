"""What an agent leaves in its output folder for its operator."""

from edge_agent.outputs.folder import OUTPUT_FILE, REPORT_FILE, SCHEDULE_FILE, RegionOutput, load_output, write_note
from edge_agent.outputs.note import RunNote

__all__ = ["OUTPUT_FILE", "REPORT_FILE", "SCHEDULE_FILE", "RegionOutput", "RunNote", "load_output", "write_note"]
