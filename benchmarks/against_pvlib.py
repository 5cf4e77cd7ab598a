"""Compare the PV model with pvlib, over the measured year of weather that pvlib ships. Needs `pip install pvlib`.

pvlib gets the measured direct and diffuse light, and its own models: Perez's sky, the physical model of the glass,
Sandia's cell temperature with the wind, and PVWatts. Ours gets only what a board does: irradiance and temperature.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

from edge_agent.weather.pv import output_kw, sun_at
from edge_agent.weather.settings import Roof
from edge_agent.weather.stored import WeatherForecast

ROOFS = ((30, 180), (0, 180), (35, 90), (35, 270), (90, 180), (30, 0))


def compare(file: str) -> None:
    data, site = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / file, coerce_year=2025)
    middles = data.index - pd.Timedelta(minutes=30)
    data.index, place = middles, (site["latitude"], site["longitude"])
    sun, minutes = (
        pvlib.solarposition.get_solarposition(middles, *place),
        np.array([t.timestamp() / 60 for t in middles]),
    )
    height = np.degrees(np.arcsin(sun_at(minutes, *place)[2]))
    print(f"{site['Name']}: the sun's height differs by at most {abs(height - sun.elevation).max():.3f} degrees")
    weather = WeatherForecast(start=minutes[0] - 30, minutes=60, temperature_c=data.temp_air, irradiance_w_m2=data.ghi)
    for tilt, azimuth in ROOFS:
        angles = (tilt, azimuth, sun.apparent_zenith, sun.azimuth)
        extra = pvlib.irradiance.get_extra_radiation(middles)
        light = pvlib.irradiance.get_total_irradiance(
            *angles, data.dni, data.ghi, data.dhi, extra, albedo=0.2, model="perez"
        ).fillna(0)
        useful = light.poa_direct * pvlib.iam.physical(pvlib.irradiance.aoi(*angles)) + light.poa_diffuse
        mount = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"]["close_mount_glass_glass"]
        cell_c = pvlib.temperature.sapm_cell(light.poa_global, data.temp_air, data.wind_speed, **mount)
        theirs = 0.86 * pvlib.pvsystem.pvwatts_dc(useful, cell_c, 1.0, -0.004).to_numpy()
        ours = output_kw(Roof(profile="pv", peak_kw=1, tilt_deg=tilt, azimuth_deg=azimuth), *place, weather)
        print(
            f"  tilt {tilt:2}, azimuth {azimuth:3}: {ours.sum():5.0f} kWh against {theirs.sum():5.0f} "
            f"({ours.sum() / theirs.sum() - 1:+.1%}), hourly error {abs(ours - theirs).sum() / theirs.sum():.1%}"
        )


if __name__ == "__main__":
    for name in ("723170TYA.CSV", "703165TY.csv"):
        compare(name)
