"""All that caters for earlier releases: what their agents send and expect, and what they stored.

The first release is commit 31eccff, and the second 0ff57fb. The rest of the code knows only today's forms.
A field that was merely added needs nothing here, since it has a default.
Two things cannot be here, since this package may not import what they work on, or lies above it: `mries report` rounds
a stored schedule, and `Horizon.of` keeps a dear export price from agents that would misread it.
"""
