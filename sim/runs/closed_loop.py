"""What a closed-loop replay adds to summary.json."""

from pydantic import Field

from edge_agent.shortfall import Unmet
from messages.system import Frozen


class CostBaselines(Frozen):
    """Total costs over the same period. One that could not be had is None, and `notes` says why."""

    foresight: float | None = None
    alone: float | None = None
    rules: float | None = None
    notes: dict[str, str] = Field(default_factory=dict)


class ForecastError(Frozen):
    """The mean absolute error over the next 24 hours, as a share of the mean."""

    ours: float | None
    last_like_day: float | None


class ClosedLoop(Frozen):
    seed: int
    timezone: str
    days: float
    baselines: CostBaselines
    unserved_kwh: float
    steps_without_set_points: int
    """In which some device ran by its own controller, summed over the regions."""
    forecast_error: dict[str, ForecastError] = Field(default_factory=dict)
    unmet: tuple[Unmet, ...] = ()
    starts: dict[str, dict[str, int]] = Field(default_factory=dict)
    """By region and device."""
    refused_inputs: int = 0
    """Readings and forecasts that a board would not take."""
