"""Read a case folder, or take a case in memory, and check all of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edge_agent.case import ONE_BUS, Case
from edge_agent.casefiles.building import REPORTED, build, clean_name, number_or_profile
from edge_agent.casefiles.checks import check_case
from edge_agent.casefiles.layout import NOT_IN_SETTINGS, PROFILES, SETTINGS, TABLES
from edge_agent.casefiles.limits import MAX_REGIONS, MAX_STEPS
from edge_agent.casefiles.problems import TOP, CaseError, Findings, Place, Problem, nearest, some
from edge_agent.casefiles.profiles import read_profiles
from edge_agent.casefiles.tables import read_rows, report_unreadable
from messages.schema import Part, profile_fields
from mries_common.errors import InputError
from mries_common.tables.text import decode, read_bytes
from mries_common.tables.times import iso_minutes, read_times
from mries_common.tables.toml import MAX_TOML_BYTES, parse_toml


@dataclass(frozen=True)
class CheckedCase:
    case: Case
    warnings: tuple[Problem, ...]


def load_case(folder: Path) -> Case:
    """A whole case or a region's folder. CaseError, an InputError, lists all that is wrong with it."""
    return load_checked(folder).case


def load_open(folder: Path, rows: bytes | None = None) -> Case:
    """A region's folder for planning again and again. Its profiles are a forecast of any length, with gaps or blanks.

    The aggregator hands out the public tariff, so a price or emission factor whose column is not there reads as 0.
    `rows` stand in for the content of profiles.csv.
    """
    return _accept(*read_draft(folder, open_ended=True, rows=rows), str(folder)).case


def load_checked(folder: Path, *, open_ended: bool = False) -> CheckedCase:
    return _accept(*read_draft(folder, open_ended=open_ended), str(folder))


def load_whole_case(folder: Path) -> CheckedCase:
    """As `load_case`, with the warnings, and not for a region's folder."""
    case, findings = read_draft(folder)
    _require_whole(case, findings)
    return _accept(case, findings, str(folder))


def validate(case: Case) -> None:
    """The checks of `load_case`, for a case in memory. A case that passes is read back unchanged once written."""
    data = case.model_dump(warnings=False)
    rebuilt, findings = _from_data(data)
    if not findings.errors:
        read_back = rebuilt.model_dump()
        for key in Case.model_fields:
            if read_back.get(key) != data.get(key):
                place = findings.table(key.replace("times", PROFILES)) if key in NOT_IN_SETTINGS else TOP.at(key)
                findings.error(place, "give names as trimmed text, numbers as numbers, times like 2026-03-10T17:00")
    _accept(rebuilt, findings, f"The case {case.name!r}")


def whole_case_from(data: Mapping[str, Any]) -> CheckedCase:
    """Build and check a case from plain values, laid out as `Case.model_dump` gives them."""
    case, findings = _from_data(data)
    _require_whole(case, findings)
    return _accept(case, findings, f"The case {case.name!r}")


def require_one_horizon(case: Case) -> None:
    """A case may be longer than one plan, for a closed loop or a deployment."""
    if case.steps > MAX_STEPS:
        raise InputError(
            f"{PROFILES}.csv: {case.steps:,} steps are over the limit of {MAX_STEPS:,} for one plan. Shorten the "
            "horizon, or go through it with `mries replay --closed-loop`."
        )


def _accept(case: Case, findings: Findings, subject: str) -> CheckedCase:
    if findings.errors:
        raise CaseError(subject, findings.errors, findings.warnings)
    return CheckedCase(case, tuple(findings.warnings))


def _require_whole(case: Case, findings: Findings) -> None:
    if case.boundaries:
        findings.error(TOP.at("boundaries"), "this is one region's share of a case. Give the whole case instead")


def read_draft(folder: Path, *, open_ended: bool = False, rows: bytes | None = None) -> tuple[Case, Findings]:
    """All that can be read. If there are errors the case has blanks, and serves only to find more, or to mend them."""
    findings = Findings()
    paths = case_files(folder, findings)
    settings = _read_settings(paths[SETTINGS], findings)
    tables: dict[str, Any] = {name: read_rows(name, paths[name], findings) if name in paths else () for name in TABLES}
    case = build(Case, settings, TOP, findings, times=(), profiles={}, **tables)
    if PROFILES in paths:
        times, profiles = read_profiles(paths[PROFILES], case, findings, case.columns() if open_ended else (), rows)
        case = _with_quoted_numbers(case.model_copy(update={"times": times, "profiles": profiles}), profiles)
    else:
        findings.error(findings.table(PROFILES), "is missing. Add it, with a column 'time' and one row for each step")
        findings.unread.add(PROFILES)
    if settings is not REPORTED:
        case = _on_one_bus(case, findings)
        case = _with_tariff_left_open(case) if open_ended else case
        check_case(case, findings, open_ended=open_ended)
    return case, findings


def case_files(folder: Path, findings: Findings) -> dict[str, Path]:
    """The path of case.toml and of each table that is there, whatever the case of its name."""
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        remedy = "Give the folder that holds case.toml" if folder.suffix else "`mries init` makes a new one"
        raise InputError(f"{folder}: cannot be read as a case folder ({error.strerror}). {remedy}") from error
    paths: dict[str, Path] = {}
    others = []
    for path in entries:
        is_table = path.suffix.lower() in (".csv", ".xlsx")
        name = path.stem.lower() if is_table else path.name.lower()
        if name not in ((PROFILES, *TABLES) if is_table else (SETTINGS,)):
            others.append(path)
        elif paths.setdefault(name, path) != path:
            findings.error(Place(path.name), f"{paths[name].name} is there too, and only one can count. Remove one")
    if SETTINGS not in paths:
        raise InputError(f"{folder}: no {SETTINGS} here. Give a case folder; `mries init` makes a new one")
    for path in others:
        if nearest(path.name.partition(".")[0], ("transformers", "trafos"), 0.85):
            findings.warn(Place(path.name), "is ignored. Give transformers as rows of power_lines.csv, with rating_kva")
        elif meant := nearest(path.name.partition(".")[0], TABLES.keys() - paths.keys(), 0.85):
            findings.warn(Place(path.name), f"is ignored. If it should count, save it as {meant}.csv")
    return paths


def _read_settings(path: Path, findings: Findings) -> object:
    try:
        text, assumption = decode(read_bytes(path, MAX_TOML_BYTES), path)
        settings = parse_toml(text, path)
    except InputError as error:
        report_unreadable(error, path, findings)
        return REPORTED
    if assumption:
        findings.warn(TOP, assumption)
    if (version := settings.get("format", 1)) == "1":
        settings["format"] = 1
    elif isinstance(version, int) and version > 1:
        raise InputError(f"{path}, format: this case has format {version}, and this mries reads 1. Upgrade mries")
    if isinstance(regions := settings.get("regions"), list) and len(regions) > MAX_REGIONS:
        raise InputError(f"{path}, regions: {len(regions):,} are over the limit of {MAX_REGIONS}. Merge some")
    return settings


def _with_quoted_numbers(value: Any, columns: Mapping[str, object]) -> Any:
    """A copy of a case, or of a part of it, in which each profile that is a number in quotes is that number."""
    if isinstance(value, tuple) and value and isinstance(value[0], Part):
        return tuple(_with_quoted_numbers(item, columns) for item in value)
    if not isinstance(value, Part):
        return value
    fields = {name: _with_quoted_numbers(item, columns) for name, item in value}
    for name in set(profile_fields(type(value))) - {"profile"}:
        if isinstance(given := fields[name], dict):
            fields[name] = {carrier: number_or_profile(item, columns) for carrier, item in given.items()}
        elif isinstance(given, tuple):
            fields[name] = tuple(number_or_profile(item, columns) for item in given)
        else:
            fields[name] = number_or_profile(given, columns)
    return value.model_copy(update={name: item for name, item in fields.items() if item is not getattr(value, name)})


def _with_tariff_left_open(case: Case) -> Case:
    def left_open(section: Part) -> Part:
        absent = (
            key for key, value in section.profile_items() if isinstance(value, str) and value not in case.profiles
        )
        return section.model_copy(update=dict.fromkeys(absent, 0.0))

    return case.model_copy(update={"prices": left_open(case.prices), "emissions": left_open(case.emissions)})


def _on_one_bus(case: Case, findings: Findings) -> Case:
    """With no lines and no source, everything is on the bus behind the connection."""
    if case.power_lines or "power_lines" in findings.unread or case.boundaries:
        return case
    attached = {name: getattr(case, name) for name in ("regions", "power_loads", "generators")}
    named = {item.bus: None for items in attached.values() for item in items if item.bus != ONE_BUS}
    if case.power.source != ONE_BUS and (case.power.source is not None or named):
        return case
    if named:
        findings.warn(TOP.at("power"), f"names no source, so the buses {some(named)} are taken as one. Remove `bus`")
    moved = {name: tuple(i.model_copy(update={"bus": ONE_BUS}) for i in items) for name, items in attached.items()}
    return case.model_copy(update={"power": case.power.model_copy(update={"source": ONE_BUS}), **moved})


def _from_data(data: Mapping[str, Any]) -> tuple[Case, Findings]:
    findings = Findings()
    for key in NOT_IN_SETTINGS & data.keys():
        if not isinstance(data[key], Mapping if key == PROFILES else list | tuple):
            raise InputError(f"{key}: must be a {'dict' if key == PROFILES else 'list'}, not {data[key]!r:.40}")
    tables: dict[str, Any] = {
        name: tuple(build(model, row, findings.row(name, i), findings) for i, row in enumerate(data.get(name, ())))
        for name, model in TABLES.items()
    }
    read = read_times([str(time) for time in data.get("times", ())])
    for index, cause in read.faults.items():
        findings.error(findings.row(PROFILES, index).at("time"), cause)
    times = tuple(iso_minutes(time) if time else "" for time in read.values)
    profiles = {}
    for name, values in data.get(PROFILES, {}).items():
        try:
            if isinstance(values, Mapping | str):  # These would give their keys, or their digits.
                raise TypeError(f"give a list, not a {type(values).__name__}")
            profiles[clean_name(str(name))] = tuple(map(float, values))
        except (TypeError, ValueError) as error:
            findings.error(findings.table(PROFILES).at(str(name)), f"needs a name and one number per step: {error}")
    settings = {key: value for key, value in data.items() if key not in NOT_IN_SETTINGS}
    case = build(Case, settings, TOP, findings, times=times, profiles=profiles, **tables)
    case = _on_one_bus(case, findings)
    check_case(case, findings)
    return case, findings
