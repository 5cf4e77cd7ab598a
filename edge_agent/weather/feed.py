"""Keep a board's weather forecast fresh, and raise an alarm when it is not."""

import logging
from datetime import datetime, timedelta

from edge_agent.casefiles.layout import BOARD_SETTINGS
from edge_agent.forecasting import Weather, forecast_profiles
from edge_agent.rolling.board import Board
from edge_agent.rolling.folder import step_minutes_of
from edge_agent.rolling.inputs import Forecast
from edge_agent.weather.open_meteo import LICENCE, fetch_forecast
from edge_agent.weather.pv import output_kw
from edge_agent.weather.settings import WeatherSettings
from edge_agent.weather.stored import WEATHER_FILE, StoredWeather, WeatherForecast
from messages.alarms import Alarm
from messages.rounds import Array
from messages.timeline import Span, Timeline, label_of, minute_of, moment_at
from mries_common.errors import InputError, MriesError
from mries_common.http.fetching import ServiceUnavailable

log = logging.getLogger("mries")

STALE_AFTER = timedelta(hours=12)
_FIRST_RETRY_S, _LONGEST_RETRY_S = 60.0, 1800.0
_LONGEST_WAIT = timedelta(days=1)


class WeatherFeed:
    def __init__(self, board: Board, settings: WeatherSettings) -> None:
        """InputError if a roof names a profile that the region does not have."""
        self._board, self._settings, self._clock = board, settings, board.clock
        try:
            known = list(board.case.profiles)
            if not (settings.roofs or board.case.weather.columns()):
                log.warning("nothing uses the weather. Name its columns under [weather] in case.toml, or add a roof.")
        except InputError:  # The service says so itself, and waits for the folder to be mended.
            known = [roof.profile for roof in settings.roofs]
        if unknown := [roof.profile for roof in settings.roofs if roof.profile not in known]:
            raise InputError(
                f"{BOARD_SETTINGS}, weather.roofs: the region has no profile {unknown[0]!r}. "
                f"Name one of: {', '.join(known) or 'none'}."
            )
        # The position may have been corrected, so a start asks at once.
        self.state = (board.disk.load(StoredWeather, WEATHER_FILE) or StoredWeather()).model_copy(
            update={"next_try": None}
        )
        self._roofs_kw = self._modelled(self.state.forecast) if self.state.forecast else {}
        board.forecaster.priors.append(self._prior)

    async def run(self) -> None:
        log.info("%s", LICENCE)
        while True:
            if self._next_try() <= self._clock.now():
                self.state = await self._asked()
                self._board.disk.save(WEATHER_FILE, self.state.model_dump_json() + "\n")
            self._board.alarms.set(Alarm.STALE_WEATHER, self._staleness())
            stale_at = self.state.fetched_at and self.state.fetched_at + STALE_AFTER
            wake = min(self._next_try(), stale_at) if stale_at and stale_at > self._clock.now() else self._next_try()
            await self._clock.sleep(self._clock.nap_s(wake))

    def _next_try(self) -> datetime:
        now, waits = self._clock.now(), (self.state.next_try, self.state.rest_until)
        # A wait that is longer than any we set was set by a wrong clock.
        return max([now, *(wait for wait in waits if wait and wait <= now + _LONGEST_WAIT)])

    async def _asked(self) -> StoredWeather:
        rest_s = _FIRST_RETRY_S
        try:
            forecast = await fetch_forecast(self._settings, step_minutes_of(self._board.case), self._clock)
            self._hand_over(forecast)
            state, wait_s = (
                StoredWeather(forecast=forecast, fetched_at=self._clock.now()),
                60 * self._settings.every_minutes,
            )
        except MriesError as error:
            if (problem := str(error).removesuffix(".")) != self.state.problem:
                log.warning("%s. The last good weather forecast stays.", problem)
            state = self.state.model_copy(update={"problem": problem, "failures": self.state.failures + 1})
            wait_s = min(_FIRST_RETRY_S * 2 ** min(self.state.failures, 10), _LONGEST_RETRY_S)
            rest_s = max(rest_s, error.wait_s if isinstance(error, ServiceUnavailable) else 0.0)
        now = self._clock.now()
        waits = {
            "next_try": now + timedelta(seconds=max(wait_s, rest_s)),
            "rest_until": now + timedelta(seconds=rest_s),
        }
        return state.model_copy(update=waits)

    def _hand_over(self, forecast: WeatherForecast) -> None:
        case, roofs_kw = self._board.case, self._modelled(forecast)
        profiles = {name: getattr(forecast, key) for key, name in case.weather if isinstance(name, str)}
        # A roof with no meter, such as a generator on the feeder, never has a history to learn from.
        unmetered = (roofs_kw.keys() & case.profiles.keys()) - forecast_profiles(case)
        profiles |= {name: tuple(roofs_kw[name].values.tolist()) for name in unmetered}
        if profiles:
            times = tuple(map(moment_at, forecast.span.starts.tolist()))
            self._board.take_forecast(Forecast(times=times, profiles=profiles))
        self._roofs_kw = roofs_kw
        self._board.news.set()

    def _modelled(self, forecast: WeatherForecast) -> dict[str, Timeline]:
        settings, totals = self._settings, dict[str, Array]()
        for roof in settings.roofs:
            kw = output_kw(roof, settings.latitude, settings.longitude, forecast)
            totals[roof.profile] = totals.get(roof.profile, 0.0) + kw
        return {name: Timeline.of(forecast.span.starts, kw.round(6), forecast.minutes) for name, kw in totals.items()}

    def _prior(self, profile: str, span: Span, _: Weather) -> Array | None:
        if (line := self._roofs_kw.get(profile)) is None:
            return None
        return line.means(span.starts, span.step_minutes)

    def _staleness(self) -> str | None:
        fetched_at, cause = self.state.fetched_at, self.state.problem or "the service has not been asked yet"
        if fetched_at is None:
            return f"there is no weather forecast: {cause}."
        if abs(self._clock.now() - fetched_at) < STALE_AFTER:
            return None
        return f"the weather forecast is from {label_of(minute_of(fetched_at), self._board.zone)}: {cause}."
