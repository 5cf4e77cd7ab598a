"""What a region's answers show: series that may follow its loads, and limits on what its hub draws."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cloud_broker.record import Exchange
from edge_agent.case import Carrier, Case
from messages.rounds import QUANTUM, Answer, Array
from messages.system import Channel, Network
from sim.measure.projection import Draws

_MOST_VALUES_A_ROW = 5000
"""Over all the rounds that are kept. A single day keeps 200 rounds, and a month the first 8 of each plan."""
_LAST = -1
_FLOWS: tuple[tuple[Network, str], ...] = (
    ("power", "p_kw"),
    ("power", "q_kvar"),
    ("gas", "flow_kw"),
    ("heat", "flow_kw"),
)


class Heard:
    """Every row of every matrix that one region sent, by round, as the latest plan for each step had it."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._rows: dict[tuple[int, str, int], Array] = defaultdict(lambda: np.full(steps, np.nan))

    def note(
        self, first_step: int, steps: int, region: str, rows: Sequence[Channel], answers: Sequence[Answer]
    ) -> None:
        solved = [answer for answer in answers if answer.values.size or answer.grid_import.size]
        kept = [*enumerate(answers[: _MOST_VALUES_A_ROW // self._steps + 1]), *((_LAST, a) for a in solved[-1:])]
        for position, answer in kept:
            matrices = {name: m for name, m in answer if isinstance(m, np.ndarray) and m.shape[1] == steps}
            if answer.values.shape == (len(rows), steps):
                nets = np.array([_signs(region, rows, *flow) for flow in _FLOWS]) @ answer.values
                nets[0] += answer.grid_import.sum(axis=0) if "grid_import" in matrices else 0.0
                matrices["nets"] = nets
            for name, matrix in matrices.items():
                for row, values in enumerate(matrix[:, : self._steps - first_step]):
                    self._rows[position, name, row][first_step : first_step + len(values)] = values

    def series(self, only: Collection[int] | None = None) -> Array:
        """All, or `only` these rows of the boundary values. A step that no plan covered gets the series' mean."""
        seen = [kw for (_, name, row), kw in self._rows.items() if only is None or (name == "values" and row in only)]
        matrix = np.array(seen).reshape(-1, self._steps)
        return np.where(np.isnan(matrix), np.nanmean(matrix, axis=1, keepdims=True), matrix)


def _signs(region: str, rows: Sequence[Channel], network: Network, quantity: str) -> Array:
    """The form that gives the region's net intake."""
    is_flow = np.array([(row.boundary.network, row.quantity) == (network, quantity) for row in rows], dtype=float)
    return np.where([row.boundary.downstream == region for row in rows], is_flow, -is_flow)


def draws_in(
    part: Case,
    rows: Sequence[Channel],
    seen: Collection[int],
    exchanges: Sequence[Exchange],
    carriers: Sequence[Carrier],
) -> Draws:
    """Each answer is one way to meet the same loads. The hub drew the region's intake, less what its networks took.

    `part` is the region's own case, whose hub's loads are not read. Only the rows in `seen` are used.
    """
    (hub,) = part.regions
    ways = list(_with_rounding(exchanges, len(rows), part.steps))
    least, most = np.zeros((2, len(ways), len(carriers), part.steps))
    if not ways:
        return Draws(least, most)
    values, rounding = (np.array(each) for each in zip(*ways, strict=True))
    is_hidden = np.array([row not in seen for row in range(len(rows) + 1)])

    def intake(network: Network, quantity: str, used: Array | float) -> tuple[Array, Array]:
        signs = _signs(hub.name, rows, network, quantity)
        at_source = network != "heat" and not (signs > 0).any()
        signs = np.append(signs, at_source and quantity == "p_kw")
        is_unknown = is_hidden[signs != 0].any() or (at_source and quantity != "p_kw")
        spread = rounding[:, signs != 0].sum(axis=1) + (np.inf if is_unknown else 0.0)
        return signs @ values - used - spread, signs @ values - used + spread

    shapes = [(load, part.series(load.profile)) for load in part.power_loads]
    least_kw, most_kw = intake("power", "p_kw", sum(load.p_kw * shape for load, shape in shapes))
    # A line loses r / x times as much power as reactive power. A relaxed answer may burn any amount in that way.
    ratio = max((line.r_ohm / line.x_ohm if line.x_ohm else np.inf for line in part.power_lines), default=0.0)
    lost_kvar = intake("power", "q_kvar", sum(load.q_kvar * shape for load, shape in shapes))[1]
    lost_kw = ratio * np.maximum(lost_kvar, QUANTUM) if ratio else 0.0
    generated_kw = sum(unit.max_kw * part.series(unit.profile) for unit in part.generators)
    limits = {"electricity": (least_kw - lost_kw, most_kw + generated_kw)}
    if hub.gas_node or not part.gas:
        limits["gas"] = intake("gas", "flow_kw", sum(load.kw * part.series(load.profile) for load in part.gas_loads))
    if part.heat and hub.heat_node:
        losses_kw = sum(pipe.loss_kw(part.heat) * part.series(pipe.in_service) for pipe in part.heat_pipes)
        limits["heat"] = intake("heat", "flow_kw", losses_kw)
    for row, carrier in enumerate(carriers):
        least[:, row], most[:, row] = limits.get(carrier, (0.0, 0.0))
    return Draws(least, most).extremes()


def _with_rounding(exchanges: Sequence[Exchange], rows: int, steps: int) -> Iterator[tuple[Array, Array]]:
    """The boundary values and the site's import in each answer that meets the loads, and how far off they may be.

    A row is sent as its change, in whole units of some power of two. So the unit divides all of that row's changes.
    """
    before = np.zeros((rows + 1, steps))
    for exchange in exchanges:
        answer = exchange.answer
        if answer.values.size != rows * steps or not (answer.values.size or answer.grid_import.size):
            continue
        imports = answer.grid_import if answer.grid_import.shape == (1, steps) else np.zeros((1, steps))
        values = np.vstack([answer.values.reshape(rows, steps), imports])
        # After a restart, a row is sent whole.
        rounding = np.maximum(_largest_unit(values - before), _largest_unit(values)) / 2
        before = values
        if exchange.order.task != "diagnose":
            yield values, np.broadcast_to(rounding[:, None], values.shape)


def _largest_unit(matrix: Array) -> Array:
    """For each row, the largest power of two that divides it. A row of zeros could have any unit."""
    bits = np.bitwise_or.reduce(np.abs(matrix / QUANTUM).astype(np.int64), axis=1)
    return np.where(bits, QUANTUM * (bits & -bits), np.inf)
