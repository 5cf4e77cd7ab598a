"""What a joint plan allows a hub: the least and the most of a carrier that it may take in each step."""

from typing import NamedTuple

from messages.system import Frozen


class Limits(NamedTuple):
    """A band in one step. Powers are negative when the hub feeds in."""

    agreed_kw: float
    least_kw: float
    most_kw: float


class Band(Frozen):
    """Over the horizon of its joint plan."""

    agreed_kw: tuple[float, ...]
    least_kw: tuple[float, ...]
    most_kw: tuple[float, ...]
    price: tuple[float, ...]
    """What the joint plan found one more kWh to cost at this hub."""

    def at(self, step: int) -> Limits:
        return Limits(self.agreed_kw[step], self.least_kw[step], self.most_kw[step])
