"""Choose the columns and the unit of a meter's or PVGIS's export."""

import re

from mries.importers.editing import Account
from mries.importers.exports.choosing import MULTIPLIERS, are_registers, stem
from mries.importers.exports.export import Export
from mries_common.errors import InputError
from mries_common.tables.titles import (
    PowerUnit,
    Vocabulary,
    gives_only_a_size,
    is_odd_power,
    may_be_scaled,
    power_unit_in,
    price_unit_in,
)

_PLAIN_NUMBERS = Vocabulary("pu p_u factor share cop ° temp* none")
_NO_ACTIVE_POWER = re.compile(r"(?i)(?<![a-z])[km]?va(?:rh?|h)?(?![a-z])|reactive|blind(?:leistung|arbeit|energie)")
_POWER_TIMES_TIME = re.compile(
    r"(?i)(?:(?<![a-z])[km]w|watt)"
    r"(?:[ _·*.-]?(?:h(?:ou)?rs?|minute[sn]|seconds?|sekunden?)|[·*-](?:s|sec|minute)|[·*]min)(?![a-z])"
)
"""As `kW-hr` and `watt seconds`, which would pass for powers."""
_SUMMARIES = Vocabulary("max* peak contract* *hochst* vertrag* anschluss* souscrite")
_WATTS = PowerUnit("W", 1e-3, is_energy=False)


def peak_kw(export: Export) -> float | None:
    """The nominal power that PVGIS notes above its table."""
    found = (re.search(r"\(kWp\):\s*(\d+(?:\.\d+)?)", note) for note in export.notes)
    return next((float(match[1]) for match in found if match), None)


def is_pv_power(title: str) -> bool:
    """In an export of PVGIS."""
    return stem(title).upper() == "P"


def value_columns(export: Export, account: Account) -> list[int]:
    """One column, or several that add up."""
    header, numeric = export.table.header, export.numeric
    if wanted := export.options.columns:
        return list(dict.fromkeys(at for name in wanted for at in export.columns(name, numeric, may_add=True)))
    if export.is_pvgis and not any(map(is_pv_power, header)):
        raise InputError(
            f"{export.table.path}: has no PV power, P. Export it with 'PV power' ticked. {export.choices(numeric)}"
        )
    powers = [at for at in numeric if _is_power(header[at]) or (export.is_pvgis and is_pv_power(header[at]))]
    rest = [at for at in numeric if at not in powers and not _is_beside_the_point(header[at])]
    found = (powers if export.is_pvgis else powers + rest) or numeric
    if len(found) != 1 and not (found == powers and are_registers([header[at] for at in found])):
        raise InputError(f"{export.table.path}: {len(found)} columns could hold the values. {export.choices(numeric)}")
    if len(numeric) > len(found):
        account.assumed.append(f"Of {len(numeric)} columns of numbers, what has a power. {export.choices(numeric)}.")
    return found


def energy_columns(export: Export) -> dict[int, PowerUnit]:
    units = {at: power_unit_in(title) for at in export.numeric if _states_a_unit(title := export.table.header[at])}
    return {at: unit for at, unit in units.items() if unit and unit.is_energy}


def _is_money(title: str) -> bool:
    unit = price_unit_in(title)
    return bool(unit.currency) or unit.in_cents or title in Vocabulary("*cost* *kosten *price* *preis* charge_p")


def _is_power(title: str) -> bool:
    return bool(power_unit_in(title)) and not _is_money(title)


def _states_a_unit(text: str) -> bool:
    return _is_power(text) and not gives_only_a_size(text) and not _is_odd(text)


def _is_odd(text: str) -> bool:
    return is_odd_power(text) or may_be_scaled(text) or _is_power_times_time(text)


def _is_power_times_time(text: str) -> bool:
    unit = power_unit_in(text)
    return bool(unit and not unit.is_energy and _POWER_TIMES_TIME.search(text))


def _is_beside_the_point(title: str) -> bool:
    return _is_money(title) or title in _PLAIN_NUMBERS or bool(_NO_ACTIVE_POWER.search(title))


def unit_of(export: Export, title: str, account: Account) -> tuple[PowerUnit | None, str]:
    """The unit, which is None for plain numbers, and what says so."""
    stated = [f"({cell})" for cell in export.stated_units()]
    if given := export.options.unit:
        unit = power_unit_in(f"({given.upper() if given == 'w' else given})")
        if _is_odd(given) or (unit is None and given.casefold() != "none"):
            raise InputError(
                f"--unit: {given!r} is unknown. Give kW, W, MW, kWh, Wh, MWh, MJ or GJ; or none, to convert nothing. "
                "A factor goes in --scale"
            )
        own = next((power_unit_in(text) for text in (title, *stated) if _states_a_unit(text)), None)
        if unit and own and own != unit:
            account.to_do.append(f"warning: --unit says {unit.name}, and the file says {own.name}. Check the total.")
        return unit, "--unit says"
    if export.is_pvgis:
        return (_WATTS if is_pv_power(title) else None), "PVGIS gives it"
    if title in _PLAIN_NUMBERS and (not _is_power(title) or gives_only_a_size(title)):
        return None, ""
    if odd := next(filter(_is_odd, [title, *export.stated_units()]), None):
        raise InputError(
            f"{export.table.path}: {odd!r} is no plain unit of power or energy. "
            "Give --unit kW, W, kWh or Wh, and with --scale the factor that turns the values into that unit"
        )
    _check_for_a_multiplier(export)
    if _states_a_unit(title):
        return power_unit_in(title), "its name says"
    # A note that ends in a figure gives the unit of that figure. Brackets in the name hold a unit of another kind.
    notes = [note for note in export.notes if not re.search(r"[\s:=]\d[\d.,]*$", note) and note not in _SUMMARIES]
    for texts in (stated, notes if stem(title) == title else []):
        units = {power_unit_in(text) for text in texts if _states_a_unit(text)}
        if len(units) == 1 and not _is_money(title):
            return units.pop(), "the file says"
    raise InputError(
        f"{export.table.path}: the column {title!r} does not name a plain unit of power or energy. "
        "Give --unit kW or W; kWh or Wh, for energy per interval; or none, to convert nothing"
    )


def _check_for_a_multiplier(export: Export) -> None:
    """A meter behind current transformers counts only a share of the energy, and its file may say which."""
    header = export.table.header
    cells = [
        f"{header[at]} {cell}"
        for at in export.others
        if header[at] in MULTIPLIERS
        for cell in set(export.table.cells(at))
    ]
    for text in (*(note for note in export.notes if note in MULTIPLIERS), *cells):
        if (number := re.search(r"\d[\d.,]*", text)) and not re.fullmatch(r"1(?:[.,]0*)?", number[0]):
            raise InputError(
                f"{export.table.path}: it says {text[:80]!r}, which may or may not be in the values. "
                "Give --unit kW, W, kWh or Wh, and with --scale any factor that they still need"
            )
