"""Change some files of a user's case, keep the rest, and give an account of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import tomlkit
from tomlkit.exceptions import TOMLKitError

from edge_agent.case import Case
from edge_agent.casefiles import CaseError
from edge_agent.casefiles.layout import SETTINGS
from edge_agent.casefiles.limits import MAX_STEPS
from edge_agent.casefiles.loading import case_files, read_draft
from edge_agent.casefiles.problems import Findings, listing
from edge_agent.casefiles.writing import replace_files
from mries_common.errors import InputError
from mries_common.programs.process import printable
from mries_common.tables.text import UNREADABLE, read_text, unreadable_letters
from mries_common.tables.toml import parse_toml, with_plain_spaces

BACKUPS = "before-import"


@dataclass
class Account:
    """What an import tells the user."""

    done: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    """Times for which the file has no value, and what was done about them. They end the summary."""
    assumed: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    to_do: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = list(self.done)
        gaps = [f"Gap: {gap}" for gap in self.gaps] or ["Gaps: none."] * bool(self.summary)
        sections = {"Summary:": self.summary + gaps, "Assumed:": self.assumed, "Dropped:": self.dropped}
        for title, items in (*sections.items(), ("Left to do:", self.to_do)):
            if items:
                lines += ["", title, *(f"  - {item}" for item in items)]
        return "\n".join(map(printable, lines))


def open_case(folder: Path, account: Account, *tables: str) -> Case:
    """The case as far as it can be read. It may be halfway through being edited; only these tables must be sound."""
    case, findings = _draft(folder)
    files = {findings.files[table] for table in tables if table in findings.files}
    # A table that is still empty is what an import is for.
    blocking = [e for e in findings.errors if e.file in files or e.place == "step_hours"]
    if blocking := [error for error in blocking if not error.text.startswith("has no rows")]:
        raise CaseError(f"Nothing was imported, because {folder}", blocking)
    account.dropped += [str(note) for note in findings.warnings if note.file in files and note.text.endswith("ignored")]
    return case


def _draft(folder: Path) -> tuple[Case, Findings]:
    """A region's profiles are a forecast, and a long case is for a replay. Either may have any length."""
    case, findings = read_draft(folder)
    return read_draft(folder, open_ended=True) if case.boundaries or case.steps > MAX_STEPS else (case, findings)


def commit(folder: Path, files: Mapping[str, str], settings: Mapping[str, object], account: Account) -> None:
    """Write these tables and these dotted keys of case.toml, all or none, and keep the old files. None drops a key."""
    paths = case_files(folder, Findings())
    changes = {f"{table}.csv": text for table, text in files.items()}
    old_settings = read_text(paths[SETTINGS])
    if (new_settings := _edited(old_settings, settings, paths[SETTINGS])) != old_settings:
        changes[SETTINGS] = new_settings
    backup = next(path for number in count(1) if not (path := folder / BACKUPS / str(number)).exists())
    replace_files(folder, changes, keep_old_in=backup)
    account.done.append(f"Wrote {', '.join(changes)} in {folder}. The old files are in {backup}.")
    _, findings = _draft(folder)
    account.to_do += listing(findings.errors) + [f"warning: {line}" for line in listing(findings.warnings)]


def _edited(text: str, settings: Mapping[str, object], path: Path) -> str:
    """tomlkit keeps the user's comments and layout."""
    parse_toml(text, path)
    if not settings:
        return text
    if UNREADABLE in text:
        raise unreadable_letters(str(path))  # They are in a comment, and editing would lose them.
    try:
        document = tomlkit.parse(with_plain_spaces(text))
        for dotted, value in settings.items():
            section, _, key = dotted.rpartition(".")
            if section and section not in document:
                document[section] = tomlkit.table()
            holder = document[section] if section else document
            if not isinstance(holder, dict):
                raise InputError(f"{path}, {section}: must be a section. Start it with [{section}]")
            if value is None:
                holder.pop(key, None)
            elif holder.get(key) != value:
                holder[key] = value
        return tomlkit.dumps(document)
    except TOMLKitError as error:
        raise InputError(f"{path}: cannot be edited ({error}). Simplify that part, and import again") from error
