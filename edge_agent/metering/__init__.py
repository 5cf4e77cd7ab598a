"""What the meters read: the latest value of each point, and its history by step."""

from edge_agent.metering.channel import Grid, Reading
from edge_agent.metering.meters import Meters, oldest_usable
from edge_agent.metering.points import AVAILABLE, PEAK, Range, profile_points, ranges_of

__all__ = ["AVAILABLE", "PEAK", "Grid", "Meters", "Range", "Reading", "oldest_usable", "profile_points", "ranges_of"]
