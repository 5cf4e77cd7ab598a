"""A board's part in the monthly bills: it reports its boundary meters and its cost alone, and keeps its statements."""
