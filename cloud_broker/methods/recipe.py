"""The ingredients of `staged`. They are all on, except in the benchmark that weighs each one."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    joint_penalties: bool = True
    heat_loss_multiplier: bool = True
    self_scaling: bool = True
    over_relaxation: bool = True
    price_guess: bool = True
    circulation: bool = True
    turns: bool = True
    steepness: bool = True
    pipe_limits: bool = True
    blending: bool = True
    planes: bool = True
    improvement: bool = True


DEFAULT_RECIPE = Recipe()
