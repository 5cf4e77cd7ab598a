"""The baselines of a closed loop that run on its plant: perfect foresight, and a site that goes by rules."""
