"""weather.json: the last good forecast, and how the last request went. It holds no position."""

from typing import Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from messages.schema import Frozen
from messages.timeline import Span

WEATHER_FILE = "weather.json"


class WeatherForecast(Frozen):
    """The mean weather of even intervals, with no gap."""

    start: int
    """In minutes since 1970."""
    minutes: int = Field(gt=0)
    temperature_c: tuple[float, ...] = Field(min_length=1)
    irradiance_w_m2: tuple[float, ...]
    """On level ground."""

    @model_validator(mode="after")
    def _is_even(self) -> Self:
        if len(self.temperature_c) != len(self.irradiance_w_m2):
            raise ValueError("the two series differ in length")
        return self

    @property
    def span(self) -> Span:
        return Span(self.start, len(self.temperature_c), self.minutes)


class StoredWeather(Frozen):
    format: Literal[1] = 1
    forecast: WeatherForecast | None = None
    fetched_at: AwareDatetime | None = None
    problem: str = ""
    """Of the last request."""
    failures: int = 0
    next_try: AwareDatetime | None = None
    rest_until: AwareDatetime | None = None
    """The service's limit, which holds after a restart too."""
