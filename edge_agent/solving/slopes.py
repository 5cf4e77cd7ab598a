"""How the voltage drop across a region follows its boundary flows (Eq. 4, without losses)."""

from collections.abc import Sequence

import numpy as np

from edge_agent.physics.model import Model
from edge_agent.physics.radial import tree_of
from messages.penalty import power_flows
from messages.resolution import quantize
from messages.rounds import Array
from messages.system import Channel

# Enough to steer by, and too coarse to give a line's data away.
SLOPE_BITS = 6


def voltage_slopes(model: Model, channels: Sequence[Channel]) -> Array:
    """A row for each outlet, and a column for P and Q at each boundary.

    A flow lowers an outlet's voltage over the lines that their two paths share. What the region keeps is taken
    to go to its hub.
    """
    rows = [channels[row] for row in power_flows(channels)]
    outlets = [row for row in rows if row.quantity == "p_kw" and row.boundary.upstream == model.owner]
    slopes = np.zeros((len(outlets), len(rows)))
    if not outlets or (lines := model.cones) is None:
        return slopes
    paths = np.zeros((len(lines.sending_bus) + 1, len(lines.sending_bus)))
    for line, parent in enumerate(lines.sending_bus):
        paths[line + 1] = paths[parent]
        paths[line + 1, line] = 1

    def path_to(channel: Channel) -> Array:
        return np.asarray(paths[model.boundary[channel.boundary.name, "voltage_sq_permille"][1]])

    case = model.case
    is_fed = len(rows) > 2 * len(outlets)
    to_hub = is_fed * paths[tree_of(model, "power", case.power_lines, case.power.source).index[case.regions[0].bus]]
    for column, row in enumerate(rows):
        carried = path_to(row) - to_hub if row.boundary.upstream == model.owner else to_hub
        impedance = (lines.r_pu if row.quantity == "p_kw" else lines.x_pu)[:, 0]
        slopes[:, column] = [2 * (path_to(outlet) * carried) @ impedance for outlet in outlets]
    return quantize(slopes, bits=SLOPE_BITS)
