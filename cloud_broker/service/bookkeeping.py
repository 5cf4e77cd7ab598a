"""Run the monthly bills beside the planner."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from cloud_broker.events import Notice
from cloud_broker.service.planner import Planner
from cloud_broker.service.settings import Settings
from cloud_broker.settlement.clerk import Clerk


@asynccontextmanager
async def bookkeeping(planner: Planner, settings: Settings, *, is_on: bool) -> AsyncIterator[Clerk | None]:
    if not is_on:
        yield None
        return
    clerk = Clerk(
        lambda: planner.site,
        settings.out,
        planner.memos,
        planner.clock,
        lambda text: settings.report(Notice(text=text)),
    )
    task = asyncio.create_task(clerk.run())
    try:
        yield clerk
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
