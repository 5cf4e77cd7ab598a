"""The `[weather]` table of board.toml."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from edge_agent.casefiles.layout import BOARD_SETTINGS
from messages.schema import Frozen, Name
from mries_common.files.stored import validated
from mries_common.http.address import service_url
from mries_common.tables.toml import read_toml


class Roof(Frozen):
    """Panels that all face one way. Roofs with the same profile add up."""

    profile: Name
    peak_kw: float = Field(gt=0)
    tilt_deg: float = Field(ge=0, le=90)
    azimuth_deg: float = Field(ge=0, le=360)
    """As on a compass: 90 is east, and 180 south."""
    inverter_kw: float | None = Field(default=None, gt=0)
    losses: float = Field(default=0.14, ge=0, lt=1)
    """The share lost to dirt, wiring and the inverter."""


class WeatherSettings(Frozen):
    latitude: float = Field(ge=-90, le=90, repr=False)
    longitude: float = Field(ge=-180, le=180, repr=False)
    position_decimals: int = Field(default=1, ge=0, le=4)
    """Of the position that the service is told. One decimal is about 10 km."""
    every_minutes: float = Field(default=180, ge=15, le=360)
    url: Annotated[str, AfterValidator(service_url)] | None = None
    roofs: tuple[Roof, ...] = ()


class _File(Frozen):
    format: Literal[1] = 1
    weather: WeatherSettings | None = None


def read_weather_settings(folder: Path) -> WeatherSettings | None:
    """The file's other tables are the drivers'."""
    if not (path := folder / BOARD_SETTINGS).exists():
        return None
    own = {key: value for key, value in read_toml(path).items() if key in _File.model_fields}
    return validated(_File, own, path, "Correct it.").weather
