"""The aggregator's ADMM state, and its update (Eq. 27) for a penalty with joint forms.

With a plain penalty, the update is the paper's: z is the mean of the two sides.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from cloud_broker.methods.connection import Connection
from cloud_broker.methods.fitting import LIMIT_SLOPE, Plane, Pull, fit
from cloud_broker.methods.tolerance import Tolerance
from cloud_broker.results import Stall
from messages.penalty import FLOWS, WIRE_PER_MODEL_UNIT, Form, form_matrix, forms, with_grid
from messages.resolution import Resolution, rounded
from messages.rounds import LARGEST, Answer, Array, Task
from messages.system import DistributedMethod, System, channels, grid_channel

CEILING_SLOPE = 16.0
"""In typical prices: below the slope of the planes that settling finds."""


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
        self.connection: Connection | None = None
        self.gate: str | None = None
        """The region at the connection, once it has handed that over. The last row of z is then the site's import."""
        self.tolerance: Tolerance | None = None
        self.finest = 0
        """As `Order.finest`. While it is above 0, the plan is *rough*."""
        self._exponent_of = exponent_of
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

    @property
    def is_loose(self) -> bool:
        """Whether no flow has to match exactly."""
        return bool(self.tolerance and self.tolerance.finest)

    def use_slopes(self, slopes: Mapping[str, Array]) -> None:
        self.slopes = dict(slopes)
        for region, side in self.sides.items():
            side.forms = forms(region, [self.channels[row] for row in self.shared_rows(side)], slopes.get(region))
            side.forms = with_grid(side.forms) if region == self.gate else side.forms
            side.form_matrix = form_matrix(side.forms)

    def shared_rows(self, side: Side) -> NDArray[np.intp]:
        """Those of its rows that a neighbour has too."""
        return side.rows[side.rows < len(self.z) - bool(self.gate)]

    def add_grid(self, gate: str) -> None:
        side, row, zeros = self.sides[gate], len(self.z), np.zeros((1, self.steps))
        self.gate, self.channels = gate, (*self.channels, grid_channel(gate))
        self.is_flow, self.is_heat = np.append(self.is_flow, True), np.append(self.is_heat, False)
        self.z, self.movement = np.vstack([self.z, zeros]), np.vstack([self.movement, zeros])
        side.rows, side.signs = np.append(side.rows, row), np.vstack([side.signs, 1.0])
        side.multipliers, side.values = np.vstack([side.multipliers, zeros]), np.vstack([side.values, zeros])
        self.use_slopes(self.slopes)
        side.exponents = np.vstack([side.exponents, *(zeros + self._exponent_of(form) for form in side.forms[-2:])])

    def target(self, side: Side, task: Task, bits_saved: int = 0) -> Array:
        """z - R^-1 lambda in wire units, with no more digits than the present disagreement warrants."""
        z, values, movement, shift = (
            WIRE_PER_MODEL_UNIT * matrix
            for matrix in (self.z[side.rows], side.values, self.movement[side.rows], side.shift())
        )
        units = self._resolution(side, task).of_target(z, values - z, movement, bits_saved)
        side.sent = rounded(z - shift, side.sent, units)
        return side.sent

    def receive(self, answers: Mapping[str, Answer]) -> None:
        for region, answer in answers.items():
            if answer.outcome == "failed":
                continue
            side = self.sides[region]
            wire_values = np.vstack([answer.values, answer.grid_import]) if region == self.gate else answer.values
            new = wire_values.reshape(side.values.shape)
            units = self._resolution(side, "relax").of_answer(new, WIRE_PER_MODEL_UNIT * side.values)
            side.values, side.rounding = new / WIRE_PER_MODEL_UNIT, units / WIRE_PER_MODEL_UNIT

    def _resolution(self, side: Side, task: Task) -> Resolution:
        return Resolution(task, self.is_flow[side.rows], side.form_matrix, 2.0**side.exponents, self.finest)

    def receive_from(self, other: "Consensus") -> None:
        for name, side in self.sides.items():
            side.values = other.sides[name].values[: len(side.rows)]

    def update(self, relaxation: float = 1.0) -> None:
        """Eq. 27. The multipliers of two sides stay opposite, but for what one of the `limits` takes up."""
        sides = list(self.sides.values())
        points = [self.z[side.rows] + relaxation * (side.values - self.z[side.rows]) for side in sides]
        pulls = [Pull(side.rows, side.metric(), at + side.shift()) for side, at in zip(sides, points, strict=True)]
        z = fit(self.z, pulls, self.limits, self.connection if self.gate else None)
        for side, point in zip(sides, points, strict=True):
            side.multipliers = side.multipliers + side.weighted(point - z[side.rows])
        self.move_to(z)

    def follow(self, leaders: Collection[str]) -> None:
        """Move z to these regions' values. The others make room as their weights let them, at the same prices."""
        points = {name: side.values if name in leaders else self.z[side.rows] for name, side in self.sides.items()}
        pulls = [Pull(side.rows, side.metric(), points[name]) for name, side in self.sides.items()]
        self.move_to(fit(self.z, pulls, self.grid_planes()))

    def grid_planes(self) -> list[Plane]:
        """The connection's limits, and a ceiling at the present peak that gives way to any limit of a region."""
        if not (self.gate and self.connection):
            return []
        row, terms, ones = np.array([len(self.z) - 1]), self.connection, np.ones((1, self.steps))
        peak = max(self.z[-1].max(), terms.peak_so_far[0])
        return [
            Plane(
                row, LIMIT_SLOPE * (terms.most_import < LARGEST / WIRE_PER_MODEL_UNIT) * ones, terms.most_import * ones
            ),
            Plane(row, -LIMIT_SLOPE * ones, -terms.most_export * ones),
            Plane(row, np.minimum(terms.peak_price, CEILING_SLOPE) * ones, peak * ones),
        ]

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
        mismatch = self._across(lambda side: side.values)
        if self.gate:
            mismatch[-1] -= self.z[-1]
        return mismatch

    def prices(self) -> Array:
        """The downstream side's multipliers. The upstream side has their opposites."""
        prices = self._across(lambda side: side.multipliers) / 2
        if self.gate:
            prices[-1] *= 2
        return prices

    def set_prices(self, prices: Array) -> None:
        for side in self.sides.values():
            side.multipliers = side.signs * prices[side.rows]

    def scarcity(self) -> float:
        """What one more MW of room at the connection in every step would save."""
        return float(np.maximum(self.prices()[-1], 0.0).sum()) if self.gate else 0.0

    def connection_cost(self, *, as_answered: bool = False) -> float:
        if not (self.gate and self.connection):
            return 0.0
        return self.connection.cost(self.sides[self.gate].values[-1] if as_answered else self.z[-1])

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
