"""What a board tells the aggregator between plans: which alarms hold, and that it wants a new plan."""

import asyncio
import math
from typing import NoReturn

from edge_agent.rolling.board import Board
from messages.horizon import Request
from messages.memos import Subject, pack_alarms

ALARM_PAUSE_S = 30.0
"""Between two reports, so that an alarm which comes and goes cannot flood the link."""
REQUEST_PAUSE_S = 600.0
"""Before the same request is made again of the same plan. It is as long as a request outlasts a broken link."""


class Reporter:
    def __init__(self, board: Board) -> None:
        self._board, self._clock = board, board.clock
        self._changed = asyncio.Event()
        self._told: bytes | None = None
        self._asked: dict[tuple[str | None, Request], float] = {}
        """When, by the run in force then and the reason."""
        board.alarms.on_change.append(self._changed.set)
        board.memos.on_contact.append(self._on_contact)
        board.on_request.append(self._ask)

    async def run(self) -> NoReturn:
        while True:
            await self._clock.sleep(math.inf, wake=self._changed)
            self._changed.clear()
            if self._tell_alarms():
                await self._clock.sleep(ALARM_PAUSE_S)

    def _tell_alarms(self) -> bool:
        body = pack_alarms(self._board.alarms.active)
        if is_sent := body != self._told and self._board.memos.send(Subject.ALARMS, body):
            self._told = body
        return is_sent

    def _on_contact(self) -> None:
        self._told = None
        self._tell_alarms()
        for request in self._open_requests():
            self._board.memos.send(Subject.REQUEST, request.encode())

    def _ask(self, request: Request) -> None:
        if request not in self._open_requests():
            self._asked[self._run, request] = self._clock.monotonic()
            self._board.memos.send(Subject.REQUEST, request.encode())

    def _open_requests(self) -> list[Request]:
        oldest = self._clock.monotonic() - REQUEST_PAUSE_S
        self._asked = {key: at for key, at in self._asked.items() if key[0] == self._run and at > oldest}
        return [request for _, request in self._asked]

    @property
    def _run(self) -> str | None:
        return self._board.plan.run if self._board.plan else None
