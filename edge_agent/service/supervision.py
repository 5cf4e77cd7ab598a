"""Companions: the jobs that run beside the agent, such as the site bridge. No failure of one ends the agent."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn

from edge_agent.alarms import Alarms
from messages.alarms import Alarm
from mries_common.clock import Clock

log = logging.getLogger("mries")

Companion = Callable[[], Coroutine[Any, Any, object]]

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 60.0


async def supervise(name: str, companion: Companion, alarms: Alarms, clock: Clock) -> NoReturn:
    """Start it again whenever it fails. The alarm lasts until it has run for the longest pause."""
    pause_s = _FIRST_PAUSE_S
    while True:
        job = asyncio.create_task(companion())
        try:
            if (Alarm.INTERNAL_ERROR, name) in alarms.texts:
                ended = asyncio.Event()
                job.add_done_callback(lambda _, ended=ended: ended.set())  # type: ignore[misc]
                await clock.sleep(_LONGEST_PAUSE_S, wake=ended)
                if not job.done():
                    pause_s = _FIRST_PAUSE_S
                    alarms.set(Alarm.INTERNAL_ERROR, None, name)
            await job
            alarms.set(Alarm.INTERNAL_ERROR, None, name)
            await asyncio.Event().wait()
        except Exception as error:
            if (Alarm.INTERNAL_ERROR, name) not in alarms.texts:
                log.exception("%s failed", name)
            alarms.set(Alarm.INTERNAL_ERROR, f"{name} failed, and is started again: {error}", name)
        finally:
            job.cancel()
            await asyncio.gather(job, return_exceptions=True)
        await clock.sleep(pause_s)
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
