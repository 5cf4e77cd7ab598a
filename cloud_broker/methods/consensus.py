"""The aggregator's ADMM state, and its update (Eq. 27) for a penalty with joint forms.

With a plain penalty, the update is the paper's: z is the mean of the two sides.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from cloud_broker.methods.fitting import Plane, Pull, fit
from cloud_broker.results import Stall
from messages.penalty import FLOWS, WIRE_PER_MODEL_UNIT, Form, form_matrix, forms
from messages.resolution import Resolution, rounded
from messages.rounds import Array, Task
from messages.system import DistributedMethod, System, channels


@dataclass
class Side:
    """What the aggregator holds for one region. Matrices have one column per step, in the model's units."""

    rows: NDArray[np.intp]
    """The region's channels, as rows of z."""
    signs: Array
    """+1 where the region is downstream, -1 where it is upstream."""
    forms: list[Form]
    form_matrix: Array
    exponents: Array
    multipliers: Array
    values: Array
    rounding: Array
    """For each row of `values`, the most that rounding may have changed it."""
    sent: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def metric(self) -> Array:
        """The penalty matrix R of each step."""
        return np.asarray((self.form_matrix.T * 2.0 ** self.exponents.T[:, None, :]) @ self.form_matrix)

    def shift(self) -> Array:
        """R^-1 lambda."""
        return np.asarray(np.linalg.solve(self.metric(), self.multipliers.T[:, :, None])[:, :, 0].T, dtype=np.float64)

    def weighted(self, offsets: Array) -> Array:
        return np.asarray(self.form_matrix.T @ (2.0**self.exponents * (self.form_matrix @ offsets)))

    def where(self, wanted: Callable[[Form], bool]) -> NDArray[np.bool_]:
        """A column that marks the wanted forms."""
        return np.array([wanted(form) for form in self.forms], dtype=bool)[:, None]


State = tuple[Array, dict[str, Side]]
"""z, and a copy of each side."""


class Consensus:
    def __init__(self, system: System, method: DistributedMethod, exponent_of: Callable[[Form], float]) -> None:
        self.steps = steps = len(system.times)
        self.channels = channels(system.boundaries, method)
        row_of = {channel: row for row, channel in enumerate(self.channels)}
        self.is_flow = np.array([channel.quantity in FLOWS for channel in self.channels], dtype=bool)
        self.is_heat = np.array([channel.boundary.network == "heat" for channel in self.channels], dtype=bool)
        potentials = ("voltage_sq_permille", "pressure_sq_permille")
        self.z = np.outer([channel.quantity in potentials for channel in self.channels], np.ones(steps))
        self.movement = np.zeros_like(self.z)
        self.limits: list[Plane] = []
        """What z keeps behind: the pipes' limits, while they have directions."""
        self.slopes: dict[str, Array] = {}
        self.sides: dict[str, Side] = {}
        for region in system.regions:
            own = channels(system.boundaries_of(region), method)
            own_forms, rows = forms(region, own), np.array([row_of[channel] for channel in own], dtype=np.intp)
            self.sides[region] = Side(
                rows=rows,
                signs=np.array([1.0 if channel.boundary.downstream == region else -1.0 for channel in own])[:, None],
                forms=own_forms,
                form_matrix=form_matrix(own_forms),
                exponents=np.outer([exponent_of(form) for form in own_forms], np.ones(steps)),
                multipliers=np.zeros((len(own), steps)),
                values=self.z[rows],
                rounding=np.zeros((len(own), 1)),
            )
        kinds = [(channel.boundary.network, channel.quantity) for channel in self.channels]
        self.blocks = [np.array([r for r, other in enumerate(kinds) if other == kind]) for kind in dict.fromkeys(kinds)]

    def use_slopes(self, slopes: Mapping[str, Array]) -> None:
        self.slopes = dict(slopes)
        for region, side in self.sides.items():
            side.forms = forms(region, [self.channels[row] for row in side.rows], slopes.get(region))
            side.form_matrix = form_matrix(side.forms)

    def target(self, side: Side, task: Task, bits_saved: int = 0) -> Array:
        """z - R^-1 lambda in wire units, with no more digits than the present disagreement warrants."""
        z, values, movement, shift = (
            WIRE_PER_MODEL_UNIT * matrix
            for matrix in (self.z[side.rows], side.values, self.movement[side.rows], side.shift())
        )
        units = self._resolution(side, task).of_target(z, values - z, movement, bits_saved)
        side.sent = rounded(z - shift, side.sent, units)
        return side.sent

    def receive(self, values: Mapping[str, Array]) -> None:
        for region, wire_values in values.items():
            side = self.sides[region]
            new = wire_values.reshape(side.values.shape)
            units = self._resolution(side, "relax").of_answer(new, WIRE_PER_MODEL_UNIT * side.values)
            side.values, side.rounding = new / WIRE_PER_MODEL_UNIT, units / WIRE_PER_MODEL_UNIT

    def _resolution(self, side: Side, task: Task) -> Resolution:
        return Resolution(task, self.is_flow[side.rows], side.form_matrix, 2.0**side.exponents)

    def receive_from(self, other: "Consensus") -> None:
        for name, side in self.sides.items():
            side.values = other.sides[name].values

    def update(self, relaxation: float = 1.0) -> None:
        """Eq. 27. The multipliers of two sides stay opposite, but for what one of the `limits` takes up."""
        sides = list(self.sides.values())
        points = [self.z[side.rows] + relaxation * (side.values - self.z[side.rows]) for side in sides]
        pulls = [Pull(side.rows, side.metric(), at + side.shift()) for side, at in zip(sides, points, strict=True)]
        z = fit(self.z, pulls, self.limits)
        for side, point in zip(sides, points, strict=True):
            side.multipliers = side.multipliers + side.weighted(point - z[side.rows])
        self.move_to(z)

    def follow(self, leaders: Collection[str]) -> None:
        """Move z to these regions' values. The others make room as their weights let them, at the same prices."""
        points = {name: side.values if name in leaders else self.z[side.rows] for name, side in self.sides.items()}
        self.move_to(fit(self.z, [Pull(side.rows, side.metric(), points[name]) for name, side in self.sides.items()]))

    def state(self) -> State:
        return self.z, {name: replace(side) for name, side in self.sides.items()}

    def go_back_to(self, state: State) -> None:
        self.z = state[0]
        for name, side in self.sides.items():
            earlier = state[1][name]
            side.exponents, side.multipliers, side.values = earlier.exponents, earlier.multipliers, earlier.values

    def move_to(self, z: Array) -> None:
        self.movement, self.z = z - self.z, z

    def _across(self, part: Callable[[Side], Array]) -> Array:
        """The downstream side's matrix less the upstream side's."""
        difference = np.zeros_like(self.z)
        for side in self.sides.values():
            difference[side.rows] += side.signs * part(side)
        return difference

    def mismatch(self) -> Array:
        return self._across(lambda side: side.values)

    def prices(self) -> Array:
        """The downstream side's multipliers. The upstream side has their opposites."""
        return self._across(lambda side: side.multipliers) / 2

    def set_prices(self, prices: Array) -> None:
        for side in self.sides.values():
            side.multipliers = side.signs * prices[side.rows]

    def largest_kw(self, matrix: Array) -> float:
        return WIRE_PER_MODEL_UNIT * float(np.abs(matrix[self.is_flow]).max(initial=0.0))

    def stalls(self, count: int = 10) -> tuple[Stall, ...]:
        apart = WIRE_PER_MODEL_UNIT * np.abs(self.mismatch())
        worst = sorted(range(len(apart)), key=lambda row: -apart[row].max())[:count]
        return tuple(
            Stall(
                boundary=self.channels[row].boundary.name,
                quantity=self.channels[row].quantity,
                step=int(apart[row].argmax()),
                mismatch=float(apart[row].max()),
            )
            for row in worst
            if apart[row].any()
        )
