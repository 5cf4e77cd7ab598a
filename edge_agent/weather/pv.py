"""What a roof's PV gives in some weather.

The irradiance on the ground is split into direct and diffuse light by Erbs's correlation, and moved onto the panels by
the model of Hay and Davies. The power follows that irradiance, less a share for each kelvin that the cells are warm.
"""

import numpy as np

from edge_agent.weather.settings import Roof
from edge_agent.weather.stored import WeatherForecast
from messages.rounds import Array

_SOLAR_CONSTANT_W_M2 = 1366.1
_RATED_W_M2, _RATED_C = 1000.0, 25.0
_CELL_WARMING_K_PER_W_M2, _LOSS_PER_K = 0.0342, 0.004
_ALBEDO = 0.2
_REFLECTION = 0.05
"""Of the glass, in ASHRAE's formula for light that strikes it at an angle."""
_LOWEST_SUN = 0.065
"""As the sine of its height. Dividing by less would blow up the errors of dawn and dusk."""
_SAMPLE_MINUTES = 5
_J2000_MINUTES = 15_778_800


def output_kw(roof: Roof, latitude: float, longitude: float, forecast: WeatherForecast) -> Array:
    """The mean of each of the forecast's intervals. The sky is taken to be equally clear throughout an interval."""
    offsets = np.arange(_SAMPLE_MINUTES / 2, forecast.minutes, _SAMPLE_MINUTES)
    east, north, up, beyond_air = sun_at(forecast.span.starts[:, None] + offsets, latitude, longitude)
    height = np.maximum(up, 0)
    on_top = beyond_air * height
    mean_on_top = np.maximum(on_top.mean(axis=1, keepdims=True), 1e-9)
    ground = np.minimum(np.array(forecast.irradiance_w_m2)[:, None] / mean_on_top, 1) * on_top
    safe_height = np.maximum(up, _LOWEST_SUN)
    diffuse = ground * _diffuse_share(ground / (beyond_air * safe_height))
    direct = (ground - diffuse) / safe_height

    tilt, azimuth = np.radians(roof.tilt_deg), np.radians(roof.azimuth_deg)
    facing = np.maximum(np.sin(tilt) * (east * np.sin(azimuth) + north * np.cos(azimuth)) + np.cos(tilt) * up, 1e-9)
    near_sun = direct / beyond_air
    sky = diffuse * (near_sun * facing / safe_height + (1 - near_sun) * (1 + np.cos(tilt)) / 2)
    scattered = sky + ground * _ALBEDO * (1 - np.cos(tilt)) / 2
    through_glass = direct * facing * np.maximum(1 - _REFLECTION * (1 / facing - 1), 0) + scattered

    cell_c = np.array(forecast.temperature_c)[:, None] + _CELL_WARMING_K_PER_W_M2 * (direct * facing + scattered)
    kw = roof.peak_kw * through_glass / _RATED_W_M2 * (1 - _LOSS_PER_K * (cell_c - _RATED_C)) * (1 - roof.losses)
    return np.asarray(np.minimum(kw, roof.inverter_kw or np.inf).mean(axis=1))


def sun_at(minutes: Array, latitude: float, longitude: float) -> tuple[Array, Array, Array, Array]:
    """The unit vector to the sun as east, north and up, and its irradiance above the air. Minutes count from 1970.

    These are the Astronomical Almanac's formulas of low precision.
    """
    days = (minutes - _J2000_MINUTES) / 1440
    anomaly = np.radians(357.528 + 0.9856003 * days)
    along_ecliptic = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity, place = np.radians(23.439 - 4e-7 * days), np.radians(latitude)
    ascension = np.arctan2(np.cos(obliquity) * np.sin(along_ecliptic), np.cos(along_ecliptic))
    declination = np.arcsin(np.sin(obliquity) * np.sin(along_ecliptic))
    hour_angle = np.radians(280.46061837 + 360.98564736629 * days + longitude) - ascension
    outward, polar = np.cos(declination) * np.cos(hour_angle), np.sin(declination)
    return (
        -np.cos(declination) * np.sin(hour_angle),
        polar * np.cos(place) - outward * np.sin(place),
        polar * np.sin(place) + outward * np.cos(place),
        _SOLAR_CONSTANT_W_M2 / (1.00014 - 0.01671 * np.cos(anomaly)) ** 2,
    )


def _diffuse_share(clearness: Array) -> Array:
    middle = np.polyval([12.336, -16.638, 4.388, -0.1604, 0.9511], clearness)
    return np.where(clearness <= 0.22, 1 - 0.09 * clearness, np.where(clearness <= 0.8, middle, 0.165))
