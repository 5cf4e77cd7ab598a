"""Ask Open-Meteo for the forecast, and refuse an answer that cannot be one."""

import json
import os
from datetime import UTC, datetime
from typing import Any

import numpy as np

from edge_agent.weather.settings import WeatherSettings
from edge_agent.weather.stored import WeatherForecast
from messages.timeline import DAY_MINUTES, minute_of
from mries_common.clock import Clock
from mries_common.errors import InputError
from mries_common.http.fetching import fetch

KEY_VARIABLE = "MRIES_OPEN_METEO_KEY"
LICENCE = (
    "Weather data by Open-Meteo.com, under CC BY 4.0. Its free service is for non-commercial use only. "
    f"For any other, subscribe and set {KEY_VARIABLE}."
)
_FREE_URL, _CUSTOMER_URL = (f"https://{host}.open-meteo.com/v1/forecast" for host in ("api", "customer-api"))
_BAN_S = 3600.0
_DAYS = 4
_VARIABLES = {"temperature_2m": ("°C", -90, 60), "shortwave_radiation": ("W/m²", -10, 1500)}
"""Each with its unit, and the least and most that can be true."""


async def fetch_forecast(settings: WeatherSettings, step_minutes: int, clock: Clock) -> WeatherForecast:
    """ServiceUnavailable in an outage, and InputError for a wrong answer. Neither quotes the position or the key."""
    key, decimals = os.environ.get(KEY_VARIABLE, "").strip(), settings.position_decimals
    block = "hourly" if step_minutes >= 60 else "minutely_15"
    query = {
        "latitude": f"{settings.latitude:.{decimals}f}",
        "longitude": f"{settings.longitude:.{decimals}f}",
        block: ",".join(_VARIABLES),
        "timeformat": "unixtime",
        "forecast_days": str(_DAYS),
    } | ({"apikey": key} if key else {})
    answer = await fetch("Open-Meteo", settings.url or (_CUSTOMER_URL if key else _FREE_URL), query, clock, _BAN_S)
    if answer.status != 200:
        raise InputError(f"Open-Meteo refuses the request (HTTP {answer.status}). Check the url, and {KEY_VARIABLE}")
    return read_forecast(answer.text, clock.now())


def read_forecast(text: str, now: datetime) -> WeatherForecast:
    """The intervals around `now` that have no gap. They must reach a day ahead."""
    try:
        stamps, celsius, sun = _series(json.loads(text))
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        raise InputError("Open-Meteo's answer is cut short, or is no forecast") from None
    # A temperature holds at its stamp. Radiation is the mean of the interval before its stamp.
    celsius, sun = (celsius[:-1] + celsius[1:]) / 2, np.maximum(sun[1:], 0)
    minutes = int(stamps[1] - stamps[0])
    present = (minute_of(now) - int(stamps[0])) // minutes
    gaps = np.flatnonzero(np.isnan(celsius + sun))
    first, end = int(gaps[gaps < present].max(initial=-1)) + 1, int(gaps[gaps >= present].min(initial=len(sun)))
    if present < 0 or (end - present) * minutes < DAY_MINUTES:
        raise InputError("Open-Meteo's answer does not cover the next 24 hours. Check this board's clock too")
    return WeatherForecast(
        start=int(stamps[first]),
        minutes=minutes,
        temperature_c=celsius[first:end].round(2).tolist(),
        irradiance_w_m2=sun[first:end].tolist(),
    )


def _series(data: dict[str, Any]) -> tuple[Any, Any, Any]:
    block = "minutely_15" if "minutely_15" in data else "hourly"

    def seconds(time: str | int) -> float:
        if isinstance(time, str):  # Every time has the one offset, also across a change of the clocks.
            return datetime.fromisoformat(time).replace(tzinfo=UTC).timestamp() - float(data["utc_offset_seconds"])
        return time

    stamps = np.array([int(seconds(time) // 60) for time in data[block]["time"]], dtype=np.int64)
    if set(np.diff(stamps).tolist()) not in ({15}, {60}):
        raise InputError("Open-Meteo's answer has uneven times")
    found = []
    for name, (unit, least, most) in _VARIABLES.items():
        values = np.array(data[block][name], dtype=np.float64).reshape(stamps.shape)
        if data[f"{block}_units"][name] != unit or ((values < least) | (values > most)).any():
            raise InputError(f"Open-Meteo's {name} is not from {least} to {most} {unit}")
        found.append(values)
    return stamps, found[0], found[1]
