"""board.toml: where each device is, and what its registers or topics mean. A template is a part of an entry."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from edge_agent.casefiles.layout import BOARD_SETTINGS
from edge_agent.casefiles.problems import nearest
from edge_agent.drivers.sunspec import POINTS
from messages.schema import Frozen, Name, NonNegative
from mries_common.errors import InputError
from mries_common.files.stored import validated
from mries_common.programs.process import printable
from mries_common.tables.toml import read_toml

TEMPLATES = Path(__file__).parent / "templates"
SHORTEST_TIMER_S = 3

Item = TypeVar("Item")
Several = Annotated[tuple[Item, ...], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
"""A list, or its only item."""
NumberType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]


class Scaled(Frozen):
    scale: float = 1.0
    """The device's number, times this, is in our unit."""

    @model_validator(mode="after")
    def _has_a_scale(self) -> Self:
        _require(self.scale != 0, "scale cannot be 0")
        return self


class Input(Scaled):
    states: dict[str, float | Literal["none"]] = Field(default_factory=dict)
    """What the device's values stand for. "none" lifts a limit."""


class Output(Scaled):
    value: float | Literal["kw", "timer_s", "counter"] = "kw"


class Register(Frozen):
    address: int | None = Field(default=None, ge=0, le=0xFFFF)
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: NumberType = "uint16"
    low_word_first: bool = False
    sunspec: Several[str] = ()
    """The first of these points that the device has."""

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        _require((self.address is None) == bool(self.sunspec), "give either address or sunspec")
        layout = self.model_fields_set & {"table", "type", "low_word_first"}
        _require(not (self.sunspec and layout), f"a SunSpec point needs no {', '.join(sorted(layout))}")
        _require_points(self.sunspec)
        return self


class RegisterInput(Register, Input):
    if_missing: float | None = None
    """In place of SunSpec's "not implemented", which some inverters report all night."""


class RegisterOutput(Register, Output):
    percent_of: Several[str] = ()
    """The register holds a percentage of this SunSpec point, which is in watts."""
    heartbeat: bool = False
    """A constant that is written each time, even if the register holds it already."""
    read_back: bool = True

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        _require(self.table in ("holding", "coil"), f"the {self.table} table cannot be written")
        _require(not self.percent_of or self.value == "kw", 'percent_of needs value = "kw"')
        _require_points(self.percent_of)
        return self


class Topic(Frozen):
    topic: Name

    @model_validator(mode="after")
    def _is_one_topic(self) -> Self:
        _require(not set(self.topic) & set("+#\0"), "name one topic, with no + or #")
        return self


class TopicInput(Topic, Input):
    path: str = ""
    """Keys and list positions in the JSON, with dots between."""


class TopicOutput(Topic, Output):
    payload: str = "{value}"
    decimals: int = Field(default=3, ge=0, le=9)


class RegisterWrites(Frozen):
    set: Several[RegisterOutput]
    release: Several[RegisterOutput] = ()


class TopicWrites(Frozen):
    set: Several[TopicOutput]
    release: Several[TopicOutput] = ()


class Entry(Frozen):
    """One device or meter."""

    device: Name | None = None
    meter: Literal["connection", "boundary", "load", "weather"] | None = None
    carrier: Name = "electricity"
    template: Name | None = None
    source: str = ""
    """Where a template's facts come from."""
    invert: Several[Literal["kw", "totals", "set_point"]] = ()
    timer_s: NonNegative = 0.0
    """The device drops a set point that has not been written again for this long. 0: it has no timer."""
    follow_s: NonNegative = 120.0
    deadband_kw: NonNegative | None = None
    sleep_hours: float = Field(default=0.0, ge=0, le=24)
    """Of an inverter that switches itself off at dusk. Its silence counts as 0 kW for this long."""
    read: Mapping[str, tuple[Input, ...]] = Field(default_factory=dict)
    """By quantity. Several are added up."""
    write: tuple[RegisterWrites | TopicWrites, ...] = ()

    @property
    def writes_timer(self) -> bool:
        """If not, `timer_s` only states how the device has been set up."""
        steps: list[Output] = [step for way in self.write for step in way.set]
        return any(step.value == "timer_s" or "{timer_s}" in getattr(step, "payload", "") for step in steps)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        _require(all(self.read.values()), "a list under read is empty")
        _require((self.device is None) != (self.meter is None), "give either device or meter")
        _require(bool(self.read or self.write), "give a template, or say what to read or write")
        _require(not (self.write and self.meter), "a meter cannot be written to")
        _require(not 0 < self.timer_s < SHORTEST_TIMER_S, f"timer_s must be {SHORTEST_TIMER_S} or more, or 0")
        for way in self.write:
            _require(any(step.value == "kw" for step in way.set), 'one item of write.set must have value = "kw"')
            _require(all(step.value not in ("kw", "timer_s") for step in way.release), _RELEASE_VALUES)
            _require(bool(self.timer_s or way.release), "give timer_s or write.release, or a set point would never end")
        return self


_RELEASE_VALUES = "each item of write.release needs a number as its value"


class ModbusEntry(Entry):
    host: Name
    port: int = Field(default=502, ge=1, le=0xFFFF)
    unit: int = Field(default=1, ge=0, le=255)
    timeout_s: float = Field(default=2.0, gt=0, le=30)
    instance: int = Field(default=1, ge=1)
    """Which of several SunSpec models with one number."""
    write_function: Literal[6, 16] = 16
    read: dict[str, Several[RegisterInput]] = Field(default_factory=dict)
    write: Several[RegisterWrites] = ()
    """The first way for which the device has all the SunSpec points."""

    @property
    def place(self) -> str:
        return f"{self.host}:{self.port} unit {self.unit}" + f", no. {self.instance}" * (self.instance > 1)


class MqttEntry(Entry):
    broker: Name
    prefix: str = ""
    """Goes before each topic."""
    max_age_s: float = Field(default=120.0, gt=0)
    read: dict[str, Several[TopicInput]] = Field(default_factory=dict)
    write: Several[TopicWrites] = ()

    @model_validator(mode="after")
    def _fits_mqtt(self) -> Self:
        _require(len(self.write) < 2, "give one write table")
        _require(not set(self.prefix) & set("+#\0"), "prefix cannot hold + or #")
        return self

    @property
    def place(self) -> str:
        steps: list[Topic] = [step for steps in self.read.values() for step in steps]
        return self.prefix + (steps or self.write[0].set)[0].topic


class _File(Frozen):
    format: Literal[1]
    poll_s: float = Field(default=5.0, ge=0.1, le=600)
    modbus: tuple[dict[str, Any], ...] = ()
    mqtt: tuple[dict[str, Any], ...] = ()
    weather: Any = None
    """The weather feed reads this table."""


class Settings(Frozen):
    poll_s: float = 5.0
    entries: tuple[ModbusEntry | MqttEntry, ...] = ()


def load_settings(folder: Path) -> Settings:
    """A folder with no board.toml has no drivers."""
    if not (path := folder / BOARD_SETTINGS).exists():
        return Settings()
    content = validated(_File, read_toml(path), path, "Correct it")
    entries = (*_entries(path, "modbus", ModbusEntry, content.modbus), *_entries(path, "mqtt", MqttEntry, content.mqtt))
    return Settings(poll_s=content.poll_s, entries=entries)


def _entries(
    path: Path, key: str, model: type[ModbusEntry | MqttEntry], tables: tuple[dict[str, Any], ...]
) -> Iterator[ModbusEntry | MqttEntry]:
    for number, table in enumerate(tables, 1):
        place = printable(f"{path}, [[{key}]] no. {number} ({table.get('device') or table.get('meter') or 'unnamed'})")
        template = _template(path.parent, table["template"], key, place) if "template" in table else {}
        try:
            yield model.model_validate(_merged(template, table))
        except ValidationError as error:
            problems = (
                f"{'.'.join(map(str, problem['loc']))}: ".removeprefix(": ")
                + problem["msg"].removeprefix("Value error, ")
                for problem in error.errors()[:5]
            )
            raise InputError(printable(f"{place}: {'; '.join(problems)}")) from None


def _template(folder: Path, name: object, key: str, place: str) -> dict[str, Any]:
    shipped = {path.stem: path for path in sorted(TEMPLATES.glob("*.toml"))}
    path = folder / str(name) if str(name).endswith(".toml") else shipped.get(str(name))
    if path is None:
        hint = f"Did you mean {match!r}? " if (match := nearest(str(name), shipped)) else ""
        raise InputError(f"{place}: there is no template {name!r}. {hint}Give a .toml file, or {', '.join(shipped)}")
    content = read_toml(path)
    if content.get("format") != 1 or content.keys() != {"format", key} or not isinstance(content[key], dict):
        raise InputError(f"{place}: {path.name} is no template for this. It must hold format = 1 and a [{key}] table")
    return dict(content[key])


def _merged(template: dict[str, Any], entry: dict[str, Any]) -> dict[str, Any]:
    """The entry's keys win, however deep. `false` in place of a table or a list takes it out."""
    merged = dict(template)
    for key, value in entry.items():
        if value is False and isinstance(merged.get(key), dict | list):
            del merged[key]
        elif isinstance(value, dict) and isinstance(merged.get(key), dict) and not value.keys() & _PLACES:
            merged[key] = _merged(merged[key], value)
        else:
            merged[key] = value
    return merged


_PLACES = {"address", "sunspec", "topic"}
"""A table with one of these says anew where a value is, so it takes nothing from the template's."""


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _require_points(names: tuple[str, ...]) -> None:
    for name in names:
        hint = f"Did you mean {nearest(name, POINTS)}?" if name not in POINTS and nearest(name, POINTS) else ""
        _require(name in POINTS, f"the SunSpec point {name} is not known. {hint or 'Give its address instead'}")
