"""What the coordination methods report: one line per round, and a verdict at the end."""

from messages.rounds import Status
from messages.system import Frozen


class RoundStats(Frozen):
    round: int
    stage: str
    mismatch_kw: float
    """The primal residual: the largest difference between the two sides of a boundary flow."""
    movement_kw: float
    """The dual residual: the largest change of a consensus flow."""
    cost: float | None = None
    """The regions' total cost, in the rounds that ask for it."""


class Stall(Frozen):
    """Where a boundary's two sides stayed apart."""

    boundary: str
    quantity: str
    step: int
    mismatch: float


class Verdict(Frozen):
    status: Status
    reason: str
    """Why the run stopped, as a sentence for the user."""
    rounds: int
    best_round: int = 0
    """The round whose solutions the regions commit; 0 unless the status is feasible."""
    cost: float | None = None
    lower_bound: float | None = None
    no_bound_reason: str | None = None
    max_mismatch_kw: float | None = None
    short_regions: tuple[tuple[str, int], ...] = ()
    """Each region that falls short, with its step. The detail stays in the region."""
    stalls: tuple[Stall, ...] = ()
