"""Why a case is infeasible, as data that needs no solver to read."""

from messages.system import Frozen


class Gap(Frozen):
    """By how much one limit or balance gives way."""

    label: str
    unit: str
    values: tuple[float, ...]
    """One per step."""


class Shortfall(Frozen):
    step: int
    """The worst one, which `text` describes."""
    text: str
    remedy: str = ""
    gaps: tuple[Gap, ...] = ()
    """The worst first."""
