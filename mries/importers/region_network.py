"""Give a region's folder its new part of the networks, after `mries split --update`. Its hub stays as it is."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from edge_agent.case import Case, GasLoad, Generator, PowerLoad
from edge_agent.casefiles import load_open
from edge_agent.casefiles.layout import NETWORK_FIELDS, NODE_FIELDS, PROFILES, TABLES
from edge_agent.casefiles.writing import profiles_text, table_text
from edge_agent.ownership import hub_nodes
from edge_agent.rolling.folder import one_region
from mries.importers.editing import Account, commit
from mries.importers.timeline import filled
from mries_common.errors import InputError
from mries_common.tables.stamps import clock_of

AtNode = PowerLoad | Generator | GasLoad
_AT_NODES = ("power_loads", "generators", "gas_loads")


def import_network(source: Path, folder: Path) -> Account:
    new, old = (one_region(load_open(path), path, None) for path in (source, folder))
    (theirs,), (own,), account = new.regions, old.regions, Account()
    if theirs.name != own.name:
        raise InputError(f"{source} is for the region {theirs.name}, and {folder} holds {own.name}. Ask for your own")
    if moved := [field for field in NODE_FIELDS if getattr(theirs, field) != getattr(own, field)]:
        raise InputError(
            f"{source}: {moved[0]} of {own.name} is {getattr(theirs, moved[0])!r} there, and "
            f"{getattr(own, moved[0])!r} in {folder}. Agree it with the organizer, and correct one of them"
        )
    network = {field: getattr(new, field) for field in NETWORK_FIELDS}
    network |= {table: _rows(table, old, new, account) for table in _AT_NODES}
    merged = old.model_copy(update=network)
    files = {table: table_text(merged, table) for table in TABLES if network[table] != getattr(old, table)}
    if lacking := sorted((merged.columns() & new.profiles.keys()) - old.profiles.keys()):
        files[PROFILES] = profiles_text(_with_profiles(old, new, lacking))
        account.assumed.append(f"The organizer's profiles {', '.join(lacking)}, by the nearest like day.")
    dumped = merged.model_dump(mode="json", exclude_none=True, include=set(NETWORK_FIELDS) - set(TABLES))
    settings = {field: dumped.get(field) for field in NETWORK_FIELDS if field not in TABLES}
    commit(folder, files, {key: value for key, value in settings.items() if network[key] != getattr(old, key)}, account)
    account.done.append("A running agent keeps to its former boundaries until a plan with the new ones is agreed.")
    return account


def _rows(table: str, old: Case, new: Case, account: Account) -> tuple[AtNode, ...]:
    """The owner's rows at the nodes that it keeps, and the organizer's at those that it gains."""
    before, after = (_nodes(case, is_gas=table == "gas_loads") for case in (old, new))
    own: Sequence[AtNode] = getattr(old, table)
    if lost := sorted({_node_of(row) for row in own} - after):
        account.dropped.append(f"The rows of {table}.csv at {', '.join(lost)}, which another region takes over.")
    gained = [row for row in getattr(new, table) if _node_of(row) not in before]
    return (*(row for row in own if _node_of(row) in after), *gained)


def _node_of(row: AtNode) -> str:
    return row.node if isinstance(row, GasLoad) else row.bus


def _nodes(case: Case, is_gas: bool) -> set[str]:
    links = case.gas_pipes if is_gas else case.power_lines
    return {*hub_nodes(case, "gas" if is_gas else "power").values(), *(end for k in links for end in (k.start, k.end))}


def _with_profiles(old: Case, new: Case, names: Sequence[str]) -> Case:
    given, wanted = ([clock_of(datetime.fromisoformat(time)) for time in case.times] for case in (new, old))
    added = {name: tuple(filled(dict(zip(given, new.profiles[name], strict=True)), wanted)) for name in names}
    return old.model_copy(update={"profiles": old.profiles | added})
