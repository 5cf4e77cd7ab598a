"""Forecasts of loads and sources, from their history, the calendar and the weather. Nothing here reads a clock."""

from edge_agent.case import Case
from edge_agent.forecasting.features import Weather
from edge_agent.forecasting.forecaster import Forecaster, Past, Prior
from edge_agent.metering import profile_points

__all__ = ["Forecaster", "Past", "Prior", "Weather", "forecast_profiles"]


def forecast_profiles(case: Case) -> set[str]:
    """The columns of profiles.csv that boards can meter, and so forecast."""
    return set(profile_points(case))
