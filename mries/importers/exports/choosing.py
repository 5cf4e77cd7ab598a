"""Choose an export's columns, and say what there is to choose from."""

import re
from collections.abc import Collection

from edge_agent.casefiles.problems import Findings, some
from mries_common.errors import InputError
from mries_common.tables import Table
from mries_common.tables.clock import TIME
from mries_common.tables.table import header_key
from mries_common.tables.titles import Vocabulary, power_unit_in, price_unit_in, words

UNITS = Vocabulary("unit units uom *einheit unite unidad unita eenheid *enhed enhet yksikko* currency wahrung valuta")
LABELS = Vocabulary(
    "id ptid nr number index unnamed version sequence flag status year month mpan mprn ean code tunnus tyyppi nmi"
)
MULTIPLIERS = Vocabulary("multiplier multiplikator wandlerfaktor wandlerkonstante ct_ratio scale_factor scaling_factor")
_METER = re.compile(
    r"(?:(?:meter|serial|msn|account|site|channel|customer|pod|no|zahler|compteur|contador|\w*nummer)(?: |$))+"
)
_ROWS_PER_METER = 4
_REGISTER = re.compile(
    r"(?<![a-z])(?:(?:t|tarif+|tarief|rate|reg|register|[efpl]|phase)[ _]?[1-9](?!\d)|(?:phase|phs)[ _]?[abc]"
    r"|(?:high|low|hoch|nieder|hoog|laag|normaal|day|night|dag|nacht|dal)[ _]?(?:tarif+|tarief|rate)"
    r"|(?:off|on|mid)[ _-]?peak|ht|nt|hp|hc|day|night|dag|nacht|tag|peak|shoulder|piek|dal"
    r"|jour|nuit|pleines|creuses)(?![a-z])|(?<=\d[._]8[._])[1-9](?!\d)"
)
_NO_TARIFF = re.compile(r"(?:[efpl]|ph|reg).?\d|phs|phase|register")
"""Marks of phases and channels, which may all count at once."""


def stem(title: str) -> str:
    """A column's name without its unit, or whatever else follows in brackets."""
    return re.split(" *[(\\[\uff08\uff3b]", title)[0] or title


def may_name_a_meter(title: str) -> bool:
    return bool(_METER.fullmatch(words(title)))


def numbers_meters(table: Table, at: int) -> bool:
    """A column called `Meter` may hold a meter's number or its readings. A number comes again and again."""
    if not may_name_a_meter(table.header[at]):
        return False
    cells = set(table.cells(at)) - {""}
    return len(cells) * _ROWS_PER_METER <= len(table.rows) and all(map(str.isdecimal, cells))


def is_label(table: Table, at: int) -> bool:
    if numbers_meters(table, at):
        return True
    title = table.header[at]
    is_named_so = not title or ((title in LABELS or title in TIME) and not price_unit_in(title).kwh)
    cells = set(table.cells(at)) - {""}
    return is_named_so and not power_unit_in(title) and (len(cells) == 1 or all(map(str.isdecimal, cells)))


def column_choices(table: Table, columns: Collection[int], flag: str) -> str:
    titles = [table.header[at] for at in columns]
    for names in ([stem(title) for title in titles], titles, [f"{at + 1} ({table.header[at]})" for at in columns]):
        if len(set(names)) == len(names) and all(names):
            break
    return f"Choose with {flag} from: {some(names, 40)}" if names else "It has no column of numbers: export it again"


def are_registers(names: Collection[str]) -> bool:
    """Whether the names differ only by a tariff or a phase, as `Import T1` and `Import T2` do. Such values add up."""
    texts = list(map(_spaced, names))
    marks = {tuple(_REGISTER.findall(text)) for text in texts}
    rests = {header_key(_REGISTER.sub("", text)) for text in texts}
    return len(marks) == len(names) > 1 and len(rests) == 1 and {len(mark) for mark in marks} in ({1}, {2})


def are_tariffs(names: Collection[str]) -> bool:
    """Whether the names differ only by a tariff, so that one of them counts at a time."""
    marks = [{mark for mark in _REGISTER.findall(_spaced(name)) if not _NO_TARIFF.match(mark)} for name in names]
    return are_registers(names) and len(set(map(frozenset, marks))) == len(names)


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()


def named_columns(
    table: Table, wanted: str, among: Collection[int], choices: Collection[int], flag: str, may_add: bool = False
) -> list[int]:
    """One column, or else, if values `may_add`, the registers of one meter."""
    key, header = header_key(wanted), table.header
    found = (
        [at for at in among if header[at] == wanted]
        or [at for at in among if header_key(header[at]) == key]
        or [at for at in among if header_key(stem(header[at])) == key]
        or [at for at in among if str(at + 1) == wanted]
        or [at for at in choices if key in header_key(header[at])]
        or [at for at in among if key in header_key(header[at])]
    )
    if len(found) > 1 and not (may_add and are_registers([header[at] for at in found])):
        adding = f". Repeat {flag} to add several up" * may_add
        raise InputError(
            f"{table.path}: {wanted!r} fits {len(found)} columns. {column_choices(table, found, flag)}{adding}"
        )
    if not found:
        hint = Findings().suggest(wanted, [stem(header[at]) for at in choices])
        raise InputError(f"{table.path}: no column {wanted!r}.{hint} {column_choices(table, choices, flag)}")
    return found
