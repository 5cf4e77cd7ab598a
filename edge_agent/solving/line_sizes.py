"""What the sizes of the lines' flows give a relaxation: limits on the currents, and well scaled cones."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from edge_agent.solving.objective import picking
from edge_agent.solving.program import Program, Rows
from messages.rounds import Array

# In per unit: about 1 kVA, so that a line with nothing behind it leaves its cone some room inside.
SPARE_CURRENT = 1e-3


def largest_values(program: Program, at_outlets: Array) -> Array:
    """What no real power flow exceeds in size, if each outlet takes at most this current. Infinite in most columns."""
    model, largest = program.model, np.full(program.size, np.inf)
    if len(at_outlets) != len(model.currents.outlets):
        raise ValueError(
            f"the order limits {len(at_outlets)} outlets, and this region has {len(model.currents.outlets)}"
        )
    if model.cones:
        largest[program.columns(model.cones.current_sq)] = (model.currents.most(at_outlets)[1] + SPARE_CURRENT) ** 2
    # A guest on one of the region's buses has no line to limit it.
    guests = {port.name for port in program.case.boundaries if port.lossless}
    for name, current in zip(model.currents.outlets, at_outlets, strict=True):
        for variable, row in (model.boundary[name, flow] for flow in ("p_kw", "q_kvar") if name in guests):
            largest[program.columns(variable)[row]] = current * program.case.power.voltage_limits_pu[1]
    return largest


def limited(rows: Rows, largest: Array) -> Rows:
    """These rows, with each column within plus or minus its largest value."""
    columns = np.flatnonzero(np.isfinite(largest))
    scale = np.maximum(largest[columns], 1.0)
    shares = picking(columns, len(largest)).multiply(1 / scale[:, None])
    return rows.with_inequalities(sparse.vstack([shares, -shares]), np.tile(largest[columns] / scale, 2))


def in_own_units(program: Program, rows: Rows, near: Array, least: float = 0.0) -> tuple[Rows, Array]:
    """The same set, with each line's flows measured in a size s >= least of their own, and each column's unit.

    A squared current can lie ten orders of magnitude above or below the squared voltage in its cone. The solver's
    scaling cannot mend that, because it scales a cone only as a whole. P^2 + Q^2 <= l v holds for P / s, Q / s and
    l / s^2 alike, so the cones' rows stay as they are, and only the linear ones change.
    """
    units, model = np.ones(program.size), program.model
    if model.cones is None:
        return rows, units
    p, q, current_sq = map(program.columns, (model.cones.p, model.cones.q, model.cones.current_sq))
    _, own_most = model.currents.most(np.zeros(len(model.currents.outlets)))
    size = np.maximum(np.hypot(near[p], near[q]), np.maximum(own_most + SPARE_CURRENT, least))
    units[p], units[q], units[current_sq] = size, size, size**2
    linear = rows.matrix[: rows.linear] @ sparse.diags_array(units)
    return replace(rows, matrix=sparse.vstack([linear, rows.matrix[rows.linear :]], format="csr")), units
