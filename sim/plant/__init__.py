"""A simulated plant. It obeys physics and not plans, does no I/O, and shares no code with the optimization model."""

from sim.plant.plant import Plant, State

__all__ = ["Plant", "State"]
