"""Warn where the partition would hand one owner's data to another."""

from edge_agent.case import DEVICE_LISTS, Case
from edge_agent.casefiles.problems import Findings, some
from edge_agent.ownership import hub_nodes, nearest_hub
from messages.system import Network

_GENERATING = " or ".join(f"[[regions.{key}]]" for key, kind in DEVICE_LISTS.items() if kind.is_like_a_generator)
_TABLES: tuple[tuple[str, Network, str, str], ...] = (
    ("generators", "power", "bus", f'{_GENERATING} with carrier = "electricity"'),
    ("power_loads", "power", "bus", "loads.electricity"),
    ("gas_loads", "gas", "node", "loads.gas"),
)


def warn_of_shared_nodes(case: Case, findings: Findings) -> None:
    """Of the hubs on one node, the first listed gets all the rows that are nearest to it."""
    for table, network, column, home in _TABLES:
        hubs = hub_nodes(case, network)
        if len(set(hubs.values())) == len(hubs):
            continue
        owner = nearest_hub(case.power_lines if network == "power" else case.gas_pipes, hubs)
        for host in dict.fromkeys(owner[node] for name, node in hubs.items() if owner[node] != name):
            guests = [name for name, node in hubs.items() if name != host == owner[node]]
            rows = [
                getattr(row, "name", None) or findings.row(table, index).key
                for index, row in enumerate(getattr(case, table))
                if owner[getattr(row, column)] == host
            ]
            if rows:
                findings.warn(
                    findings.table(table),
                    f"region {host!r} gets {some(rows)}, as it is listed before {some(guests)} on the same {column}. "
                    f"Move what a hub owns into its region in case.toml, as {home}",
                )
