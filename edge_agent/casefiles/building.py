"""Build the case's typed objects field by field, so that one bad value does not hide the next.

A field that fails is reported and gets a blank (NaN, or empty), which the later checks pass over.
An object with a blank never leaves this package as a valid case.
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from edge_agent.case import DEVICE_LISTS, WEATHER_RANGES, Emissions, Prices
from edge_agent.casefiles.layout import NOT_IN_SETTINGS, column_of
from edge_agent.casefiles.limits import MAX_MAGNITUDE
from edge_agent.casefiles.problems import TOP, Findings, Place, nearest
from edge_agent.schema import CARRIERS
from messages.schema import Profiles, sparse_defaults
from messages.system import Frozen
from messages.tariff import with_lists_apart
from mries_common.tables.numbers import Notation, is_number
from mries_common.tables.text import ENCODING_REMEDY, UNREADABLE

M = TypeVar("M", bound=Frozen)
NODE_FIELDS = frozenset({"start", "end", "bus", "node", "source", "gas_node", "heat_node"})
REPORTED = object()
"""In place of a value whose fault is already on record."""

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\u200b\ufeff]")
_BOUNDS = {
    "greater_than": "more than {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than_equal": "a share of at most {le:g}",
    "less_than": "a share below {lt:g}",
}
_FLAGS = dict.fromkeys(("1", "true", "yes", "wahr"), True) | dict.fromkeys(("0", "false", "no", "falsch"), False)
_OPPOSITES = ({"import", "export"}, {"min", "max"}, {"up", "down"}, {"charge", "discharge"}, {"input", "output"})
_SECTION_OF = {
    **dict.fromkeys(sparse_defaults(Prices), "prices"),
    **dict.fromkeys(Emissions.model_fields, "emissions"),
    **dict.fromkeys(("max_import_kw", "max_export_kw"), "power"),
    **dict.fromkeys(WEATHER_RANGES, "weather"),
    "balanced_by": "heat",
}
_WHERE_KEYS_BELONG = {
    **{key: f"Start it with [[regions.{key}]], below its region" for key in DEVICE_LISTS},
    **dict.fromkeys(
        ("loads", "gas_node", "heat_node", "share"), "Move it directly below its [[regions]], above the devices"
    ),
    **dict.fromkeys(("step_hours", "currency"), "Move it to the top of the file, above the first section"),
}


def build(model: type[M], raw: object, place: Place, findings: Findings, **ready: Any) -> M:
    """`ready` holds fields that are already built."""
    if not isinstance(raw, Mapping):
        if raw is not REPORTED:
            findings.error(place, f"must be a section with the keys {', '.join(model.model_fields)}")
        raw = dict.fromkeys(model.model_fields.keys() - ready.keys(), REPORTED)
    fields = {name: info for name, info in model.model_fields.items() if name not in ready}
    given = _known_keys(with_lists_apart(raw) if model is Prices else raw, list(fields), place, findings)
    values = dict(ready)
    for name, info in fields.items():
        if name not in given and not info.is_required():
            continue
        if name not in given:
            findings.error(place.at(column_of(name)), "is missing. Add it")
        values[name] = _field(model, name, given.get(name, REPORTED), place.at(column_of(name)), findings)
    return model.model_construct(**values)


def _known_keys(raw: Mapping[Any, Any], known: list[str], place: Place, findings: Findings) -> dict[str, Any]:
    given = {key: value for key, value in raw.items() if key in known}
    for key in raw:
        if key in known:
            continue
        meant = nearest(str(key), [name for name in known if name not in raw and not _are_opposites(str(key), name)])
        if place == TOP and key in NOT_IN_SETTINGS:
            findings.error(place.at(key), f"does not belong here. Move it to {key}.csv")
        elif key in _SECTION_OF:
            findings.error(place.at(key), f"does not belong here. Move it below [{_SECTION_OF[key]}]")
        elif meant:
            findings.error(place.at(str(key)), f"unknown key. Did you mean {meant!r}?")
            given[meant] = REPORTED
        elif key in _WHERE_KEYS_BELONG:
            findings.error(place.at(key), f"does not belong here. {_WHERE_KEYS_BELONG[key]}")
        else:
            findings.error(place.at(str(key)), f"unknown key. Remove it; the keys here are {', '.join(known)}")
    return given


def _are_opposites(typed: str, key: str) -> bool:
    """Such keys look alike, and to take one for the other gives a valid case that means something else."""
    words = set(typed.casefold().split("_")), set(key.split("_"))
    return any(len(pair & words[0]) == len(pair & words[1]) == 1 and pair <= words[0] | words[1] for pair in _OPPOSITES)


def _field(model: type[Frozen], name: str, value: object, place: Place, findings: Findings) -> Any:
    info = model.model_fields[name]
    if value is None and info.default is None:
        return None
    if inner := _section_type(model, name):
        if get_origin(info.annotation) is not tuple:
            return build(inner, value, place, findings)
        if isinstance(value, list | tuple) and (value or not info.is_required()):
            places = [
                place.item(item.get("name") if isinstance(item, Mapping) else "", i) for i, item in enumerate(value)
            ]
            return tuple(build(inner, item, at, findings) for item, at in zip(value, places, strict=True))
        if value is not REPORTED:
            heading = re.sub(r"\[.*?]", "", place.key)
            findings.error(place, f"must be a list of sections. Start each with [[{heading}]]")
        return ()
    blank = _blank(model, name)
    if value is REPORTED:
        return blank
    if isinstance(value, Mapping) and isinstance(blank, dict) and value:
        return _by_carrier(model, name, value, place, findings)
    return _checked(model, name, value, place, findings, blank)


def _by_carrier(model: type[Frozen], name: str, raw: Mapping[Any, Any], place: Place, findings: Findings) -> Any:
    values: dict[str, Any] = {}
    for key, value in raw.items():
        try:
            carrier = _carrier(str(key))
        except ValueError as error:
            findings.error(place, str(error))
            continue
        if carrier in values:
            findings.error(place.at(str(key)), "is given twice. Keep one")
        else:
            values |= _checked(model, name, {carrier: value}, place.at(carrier), findings, {})
    return values


def _checked(model: type[Frozen], name: str, value: object, place: Place, findings: Findings, blank: object) -> Any:
    try:
        return _adapter(model, name).validate_python(_normalized(value, name, _value_type(model, name)))
    except ValidationError as error:
        findings.error(place, _explain(error, findings))
    except ValueError as error:
        findings.error(place, str(error))
    return blank


def _normalized(value: object, name: str, kind: str) -> object:
    """Accept what people type for a value: a number for a name, a quoted number, one number for a list."""
    if isinstance(value, Mapping):
        return {key: _normalized(item, name, kind) for key, item in value.items()}
    if kind == "numbers":
        return [_number(item) for item in (value if isinstance(value, list | tuple) else [value])]
    if kind == "number":
        return _number(value)
    if kind == "profiles" and isinstance(value, list | tuple):
        return tuple(_normalized(item, name, "profile") for item in value)
    if kind in ("profile", "profiles"):
        return clean_name(value) if isinstance(value, str) else _number(value)
    if kind == "flag":
        return _flag(value)
    if name in ("input", "carrier") and isinstance(value, str):
        return _carrier(value)
    if kind == "text" and isinstance(value, str | int | float) and not isinstance(value, bool):
        text = clean_name(str(value))
        # Whole numbers come back from pandas and spreadsheets as 14.0.
        return re.sub(r"^(\d+)[.,]0+$", r"\1", text) if name in NODE_FIELDS else text
    return value


def _number(value: object) -> object:
    if isinstance(value, str):
        value = Notation(comma_separated=True).read(value.strip())
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise ValueError(f"must be a number, not {str(value)[:40]}")
    with suppress(TypeError):
        if not abs(value) <= MAX_MAGNITUDE:  # type: ignore[arg-type]
            raise ValueError(f"{str(value)[:40]} is not a usable number. Give a finite one, up to {MAX_MAGNITUDE:g}")
    return value


def _flag(value: object) -> object:
    text = re.sub(r"[.,]0+$", "", str(value).strip().casefold())
    if text not in _FLAGS:
        raise ValueError(f"{str(value)[:40]!r} is neither 1 nor 0. Write 1 for yes, and 0 for no")
    return _FLAGS[text]


def _carrier(text: str) -> str:
    """The usual carriers are known in any capitals. Others keep their spelling."""
    folded = unicodedata.normalize("NFKC", text).strip().casefold()
    return folded if folded in CARRIERS else clean_name(text)


def clean_name(text: str) -> str:
    """A name as it is compared and stored. ValueError says why it cannot be one."""
    if UNREADABLE in text:
        raise ValueError(f"{text[:40]!r} has letters in an unknown code page. {ENCODING_REMEDY}")
    if _CONTROL.search(text := text.strip()):
        raise ValueError(f"{text[:40]!r} holds a line break or a control character. Remove it")
    return unicodedata.normalize("NFC", text)


def number_or_profile(value: float | str, columns: Mapping[str, object]) -> float | str:
    """A quoted number is a number, unless a column has that name."""
    if isinstance(value, str) and value not in columns and is_number(value):
        with suppress(ValueError):
            return Notation(comma_separated=True).read(value)
    return value


def _explain(error: ValidationError, findings: Findings) -> str:
    detail = error.errors()[0]
    given, kind = detail["input"], detail["type"]
    if kind in _BOUNDS:
        return f"is {given:g}, and must be {_BOUNDS[kind].format(**detail['ctx'])}. Correct the value"
    if kind in ("string_too_short", "too_short", "missing"):
        return "is empty or incomplete. Fill it in"
    if kind == "literal_error":
        hint = findings.suggest(str(given), re.findall(r"'(\w+)'", detail["ctx"]["expected"]))
        return f"{str(given)[:40]!r} is unknown.{hint} Use {detail['ctx']['expected']}"
    if kind == "dict_type":
        return "needs a carrier. Write one line for each, with a carrier after the key, such as .heat"
    return f"{str(given)[:40]!r} does not fit. {detail['msg']}"


@cache
def _adapter(model: type[Frozen], name: str) -> TypeAdapter[Any]:
    info = model.model_fields[name]
    annotation: Any = Annotated[info.annotation, *info.metadata] if info.metadata else info.annotation
    return TypeAdapter(annotation)


@cache
def _section_type(model: type[Frozen], name: str) -> type[Frozen] | None:
    annotation = model.model_fields[name].annotation
    options = (annotation, *get_args(annotation))
    return next((o for o in options if isinstance(o, type) and issubclass(o, Frozen)), None)


def _annotation_parts(annotation: object) -> set[object]:
    """The types and literal values that an annotation is made of."""
    arguments = get_args(annotation)[:1] if get_origin(annotation) is Annotated else get_args(annotation)
    return {get_origin(annotation) or annotation}.union(*map(_annotation_parts, arguments))


@cache
def _value_type(model: type[Frozen], name: str) -> str:
    if (annotation := model.model_fields[name].annotation) == Profiles:
        return "profiles"
    parts = _annotation_parts(annotation)
    if float in parts:
        return "numbers" if tuple in parts else "profile" if str in parts else "number"
    if int in parts:
        return "number"
    return "text" if str in parts else "flag" if bool in parts else "literal"


def is_numeric(model: type[Frozen], name: str) -> bool:
    return _value_type(model, name) == "number"


def _blank(model: type[Frozen], name: str) -> object:
    if get_origin(model.model_fields[name].annotation) is dict:
        return {}
    blanks = {"numbers": (), "number": math.nan, "profiles": (), "profile": math.nan, "flag": False}
    return blanks.get(_value_type(model, name), "")
