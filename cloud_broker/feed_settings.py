"""The price services that we know, their zones and their terms, and a feed as system.toml describes it."""

import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from messages.system import Frozen
from mries_common.http.address import service_url

ServiceName = Literal["entsoe", "energy-charts", "awattar", "octopus"]
TOKEN_VARIABLE = "MRIES_ENTSOE_TOKEN"
MARKET_TIMEZONE = "Europe/Brussels"
"""Every service's day of prices starts at midnight here, which is 23:00 in London."""
OCTOPUS_PRODUCT = "AGILE-24-10-01"


class Service(NamedTuple):
    title: str
    url: str
    due_hour: int
    """On the market's clocks, when the next day's prices are usually out."""
    ban_s: float
    """How long to stay away after a rate limit, unless the answer says."""
    terms: str


SERVICES: dict[ServiceName, Service] = {
    "entsoe": Service(
        "ENTSO-E",
        "https://web-api.tp.entsoe.eu/api",
        13,
        660.0,
        "Prices from the ENTSO-E Transparency Platform, under the terms of use that come with your token.",
    ),
    "energy-charts": Service(
        "Energy-Charts",
        "https://api.energy-charts.info/price",
        13,
        120.0,
        "Prices from Energy-Charts.info (Fraunhofer ISE), for private, internal use only in this zone.",
    ),
    "awattar": Service(
        "aWATTar",
        "https://api.awattar.{country}/v1/marketdata",
        14,
        3600.0,
        "Prices from aWATTar, before tax, under its terms of fair use.",
    ),
    "octopus": Service(
        "Octopus",
        "https://api.octopus.energy/v1/products/{product}/electricity-tariffs/{tariff}/standard-unit-rates/",
        17,
        600.0,
        "Prices from Octopus Energy, under its terms of use.",
    ),
}

_ENTSOE_AREAS = {
    "DE-LU": "10Y1001A1001A82H",
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "NL": "10YNL----------L",
    "FR": "10YFR-RTE------C",
    "CH": "10YCH-SWISSGRIDZ",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "NO1": "10YNO-1--------2",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
    "FI": "10YFI-1--------U",
    "ES": "10YES-REE------0",
    "PL": "10YPL-AREA-----S",
    "CZ": "10YCZ-CEPS-----N",
    "IT-North": "10Y1001A1001A73I",
}
_OPEN_ZONES = {"AT", "BE", "CH", "CZ", "DE-LU", "DE-AT-LU", "DK1", "DK2", "FR", "HU", "IT-North", "NL", "NO2", "PL"}
_OPEN_ZONES |= {"SE4", "SI"}
_OPEN_TERMS = "Prices from Energy-Charts.info (Fraunhofer ISE), under CC BY 4.0."
_SPELLINGS = {name.upper(): name for name in (*_ENTSOE_AREAS, *_OPEN_ZONES)} | {"DE": "DE-LU", "LU": "DE-LU"}
_SPELLINGS |= {code: name for name, code in _ENTSOE_AREAS.items()}
_TIMEZONES = dict.fromkeys(("FI", "EE", "LV", "LT", "GR", "BG", "RO"), "Europe/Helsinki")
_TIMEZONES |= {"PT": "Europe/Lisbon", "IE": "Europe/Dublin"}
_OCTOPUS_ZONE = re.compile(r"(?:E-1R-)?(?:([A-Z0-9-]+)[-/:])?_?([A-HJ-NP])")


class PriceFeed(Frozen):
    """One `[[price_feeds]]` of system.toml."""

    service: ServiceName
    zone: str = Field(pattern=r"^[A-Za-z0-9_()/:-]{1,60}$")
    price: Literal["electricity", "electricity_export"] = "electricity"
    url: Annotated[str, AfterValidator(service_url)] | None = None
    exchange_rate: float | None = Field(default=None, gt=0)
    """What one unit of the service's currency is in the site's."""

    @model_validator(mode="after")
    def _has_a_known_zone(self) -> Self:
        if self.service == "entsoe" and not re.fullmatch(r"\d\dY[A-Z0-9-]{13}", self.area_code):
            raise ValueError(f"for ENTSO-E, the zone is an EIC code of 16 characters, or {', '.join(_ENTSOE_AREAS)}")
        if self.service == "awattar" and self.area not in ("DE-LU", "AT"):
            raise ValueError("for aWATTar, the zone is DE or AT")
        if self.service == "octopus" and not _OCTOPUS_ZONE.fullmatch(self.zone.upper()):
            raise ValueError(
                f"for Octopus, the zone is a region's letter from A to P, or a tariff such as E-1R-{OCTOPUS_PRODUCT}-C"
            )
        return self

    @property
    def title(self) -> str:
        return SERVICES[self.service].title

    @property
    def area(self) -> str:
        """The zone in its usual spelling."""
        return _SPELLINGS.get(self.zone.upper().replace("_", "-"), self.zone)

    @property
    def area_code(self) -> str:
        return _ENTSOE_AREAS.get(self.area, self.area)

    @property
    def timezone(self) -> str:
        """Of the zone's own clocks."""
        if self.service == "octopus":
            return "Europe/London"
        return _TIMEZONES.get(self.area[:2].upper(), MARKET_TIMEZONE)

    @property
    def address(self) -> str:
        if self.url:
            return self.url
        product, region = found.groups() if (found := _OCTOPUS_ZONE.fullmatch(self.zone.upper())) else ("", "")
        product = product or OCTOPUS_PRODUCT
        parts = {"country": self.area[:2].lower(), "product": product, "tariff": f"E-1R-{product}-{region}"}
        return SERVICES[self.service].url.format_map(parts)

    @property
    def terms(self) -> str:
        is_open = self.service == "energy-charts" and self.area in _OPEN_ZONES
        return _OPEN_TERMS if is_open else SERVICES[self.service].terms
