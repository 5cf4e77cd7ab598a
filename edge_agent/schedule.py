"""A schedule: named series of values over the horizon."""

from dataclasses import dataclass
from typing import NamedTuple

from messages.rounds import Array


class Key(NamedTuple):
    region: str
    kind: str
    name: str
    quantity: str


DECISIONS = frozenset(
    {
        ("converter", "input_kw"),
        ("storage", "charge_kw"),
        ("storage", "discharge_kw"),
        ("source", "output_kw"),
        ("sink", "input_kw"),
        ("generator", "output_kw"),
        ("heat_pipe", "sent_kw"),
    }
)
"""The (kind, quantity) pairs that operators set. Everything else follows from them by physics."""


@dataclass(frozen=True)
class Schedule:
    times: tuple[str, ...]
    series: dict[Key, Array]
