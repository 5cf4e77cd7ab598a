"""Replay a long case through the rolling loop, faster than real time, with forecast errors and outages."""
