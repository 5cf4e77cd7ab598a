"""Read a case folder."""

import tomllib
from pathlib import Path

from edge_agent.case import Case
from edge_agent.casefiles.layout import SETTINGS, TABLES, column_of, fields_of
from messages.tables import read_table, unescape


def load_case(folder: Path) -> Case:
    data = tomllib.loads((folder / SETTINGS).read_text())
    table = read_table(folder / "profiles.csv")
    data["times"] = [row.cells[0] for row in table.rows]
    data["profiles"] = {unescape(n): [r.cells[i] for r in table.rows] for i, n in enumerate(table.header) if i}
    for name in TABLES:
        if (path := folder / f"{name}.csv").exists():
            table = read_table(path)
            at = dict(zip(fields_of(name), table.columns(*map(column_of, fields_of(name))), strict=True))
            data[name] = [{f: unescape(row.cells[i]) for f, i in at.items() if row.cells[i]} for row in table.rows]
    return Case.model_validate(data)


def validate(case: Case) -> None:
    Case.model_validate(case.model_dump())
