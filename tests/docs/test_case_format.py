"""docs/reference/case-format.md starts with a case that works, and explains every field of the schema."""

import re
from pathlib import Path
from typing import get_args

from pydantic import BaseModel

import mries
from edge_agent.case import Case
from edge_agent.casefiles.layout import column_of

PAGE = (Path(__file__).parents[2] / "docs/reference/case-format.md").read_text(encoding="utf-8")
IN_PROSE = {"times", "profiles", "boundaries"}
"""The columns of profiles.csv are the user's own, and only `mries split` writes boundaries."""


def schema_fields(model, prefix=""):
    """Dotted paths, such as regions.converters.input and power_lines.from."""
    for name, info in model.model_fields.items():
        kinds = (info.annotation, *get_args(info.annotation))
        sections = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
        if prefix + name in IN_PROSE:
            continue
        if sections:
            yield from schema_fields(sections[0], f"{prefix}{name}.")
        else:
            yield prefix + column_of(name)


def explained_fields():
    """From rows `| fields | typical | meaning |` with no empty cell, under the heading of their section or table."""
    for heading, text in re.findall(r"(?ms)^#+ (`[^\n]+`)\n(.*?)(?=^#|\Z)", PAGE):
        for section in re.findall(r"`(.+?)`", heading):
            prefix = "" if section == "case.toml" else section.strip("[]").removesuffix(".csv") + "."
            for cell in re.findall(r"(?m)^\| (`[^|]+) \| [^|]+ \| [^|]+ \|$", text):
                yield from (prefix + name.removesuffix(".CARRIER") for name in re.findall(r"`(.+?)`", cell))


def test_the_page_has_every_field_and_no_other():
    assert set(explained_fields()) == set(schema_fields(Case))


def test_the_example_is_a_whole_case_with_a_schedule(tmp_path):
    for name, text in re.findall(r"(?s)`([\w.]+)`:\n\n```\w+\n(.*?)```", PAGE):
        (tmp_path / name).write_text(text)
    result = mries.run(mries.load(tmp_path), method="central")
    assert result.feasible
    assert result.series("storage", "discharge_kw")["school.tank"][1] > 50  # in the dearest hour
