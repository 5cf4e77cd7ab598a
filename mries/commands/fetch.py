"""`mries fetch`: take data from a web service into a case."""

from typing import Annotated

import typer

from mries.commands.imports import Into, day_of

app = typer.Typer(no_args_is_help=True, help="Take prices from a web service into a case.", rich_markup_mode=None)


@app.command()
def prices(
    service: Annotated[str, typer.Argument(metavar="SERVICE", help="entsoe, energy-charts, awattar or octopus.")],
    zone: Annotated[str, typer.Option(help="The bidding zone, such as DE-LU. For Octopus, a region or a tariff code.")],
    day: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The first day.")],
    into: Into,
    days: Annotated[int, typer.Option(help="How many days.")] = 1,
    price: Annotated[
        str, typer.Option("--as", metavar="PRICE", help="electricity or electricity_export.")
    ] = "electricity",
    step_minutes: Annotated[int | None, typer.Option(help="Change the case's step to this length.")] = None,
    repeat: Annotated[bool, typer.Option("--repeat", help="Repeat or cut the other profiles to fit the days.")] = False,
    timezone: Annotated[
        str | None, typer.Option(help="The case's time zone. Default: the aggregator's, or else the bidding zone's.")
    ] = None,
    url: Annotated[
        str | None, typer.Option(help="Ask this address in place of the service's, up to the query.")
    ] = None,
) -> None:
    """Fetch day-ahead prices, and import them. ENTSO-E needs your token in MRIES_ENTSOE_TOKEN."""
    from pydantic import ValidationError

    from cloud_broker.feed_settings import PriceFeed
    from mries.importers.fetched_prices import fetch_into
    from mries.importers.prices import PriceOptions
    from mries_common.clock import Clock
    from mries_common.errors import InputError

    try:
        feed = PriceFeed.model_validate({"service": service, "zone": zone, "price": price, "url": url})
    except ValidationError as error:
        first = error.errors()[0]
        flag = {"service": "SERVICE", "price": "--as", "url": "--url"}.get("".join(map(str, first["loc"])))
        raise InputError(f"{flag or '--zone'}: {first['msg'].removeprefix('Value error, ')}") from None
    options = PriceOptions(None, days, step_minutes, repeat, price, timezone=timezone)
    first_day = day_of(day)
    assert first_day is not None
    print(fetch_into(into, feed, first_day, options, Clock()))
