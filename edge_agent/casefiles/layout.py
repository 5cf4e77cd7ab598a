"""Which part of a case is in which file."""

from edge_agent.case import GasLoad, GasPipe, Generator, HeatPipe, PowerLine, PowerLoad
from messages.schema import sparse_defaults
from messages.system import Frozen

SETTINGS = "case.toml"
BOARD_SETTINGS = "board.toml"
"""Beside a region's case: its drivers and its weather feed."""
PROFILES = "profiles"
TABLES: dict[str, type[Frozen]] = {
    "power_lines": PowerLine,
    "power_loads": PowerLoad,
    "generators": Generator,
    "gas_pipes": GasPipe,
    "gas_loads": GasLoad,
    "heat_pipes": HeatPipe,
}
"""Each table's file name without its ending, which is also its field of Case, and the type of its rows."""
NETWORK_FIELDS = ("power", "gas", "heat", "boundaries", *TABLES)
"""Of a region's case: its part of the networks, which changes when an owner next to it joins or leaves."""
NODE_FIELDS = ("bus", "gas_node", "heat_node")
"""Of a region: where its hub is on the networks."""
NOT_IN_SETTINGS = frozenset({"times", PROFILES, *TABLES})


def column_of(field: str) -> str:
    return {"start": "from", "end": "to"}.get(field, field)


def fields_of(table: str) -> list[str]:
    """A table's fields, in the order of its columns."""
    if table == "power_lines":
        return ["start", "end", "r_ohm", "x_ohm", "length_km", "max_a", "kv", "rating_kva", "tap"]
    return list(TABLES[table].model_fields)


def rare_fields(table: str) -> set[str]:
    """Those whose column is written only if a row uses it."""
    return sparse_defaults(TABLES[table]).keys() - {"bus"}
