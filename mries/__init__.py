"""Load a case, change it, run it, and get tables for pandas. See docs/reference/python-api.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sim.api import (
        Case,
        CaseWarning,
        Columns,
        InputError,
        MriesError,
        NoScheduleError,
        Result,
        add,
        change,
        load,
        load_result,
        profiles,
        remove,
        replay,
        run,
        save,
        to_cvxpy,
    )

__all__ = [
    "Case",
    "CaseWarning",
    "Columns",
    "InputError",
    "MriesError",
    "NoScheduleError",
    "Result",
    "add",
    "change",
    "load",
    "load_result",
    "profiles",
    "remove",
    "replay",
    "run",
    "save",
    "to_cvxpy",
]


def __getattr__(name: str) -> Any:
    """The API loads on first use, since every `mries` command imports this package too."""
    if name not in __all__:
        raise AttributeError(f"module 'mries' has no attribute {name!r}")
    return getattr(import_module("sim.api"), name)


def __dir__() -> list[str]:
    return list(__all__)
