"""Run the price feeds beside the planner."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

from cloud_broker.plans import LoopStatus
from cloud_broker.prices.feeds import PriceFeeds
from cloud_broker.service.planner import Planner

_FIRST_PRICES_S = 15.0


@asynccontextmanager
async def feeding(planner: Planner, out: Path) -> AsyncIterator[Callable[[], LoopStatus]]:
    """Yields the planner's status with that of its prices. It first gives the feeds a moment to bring today's."""
    feeds = PriceFeeds(lambda: planner.site, out, planner.clock, planner.read_folder)

    def status() -> LoopStatus:
        prices = feeds.status()
        if problem := planner.folder_problem:
            refusal = f"Plans use the folder as it was last read: {problem}"
            prices = prices.model_copy(update={"problems": (refusal, *prices.problems)})
        return planner.status().model_copy(update={"prices": prices})

    task = asyncio.create_task(feeds.run())
    try:
        if planner.site.settings.price_feeds:
            await planner.clock.sleep(_FIRST_PRICES_S, wake=feeds.has_asked)
        yield status
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
