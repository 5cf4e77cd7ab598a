"""How a board replies to the operator's papers. A paper that comes twice gets the same reply."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NoReturn

from edge_agent.casefiles import write_case
from edge_agent.equipment import Sample
from edge_agent.rolling.board import Board
from edge_agent.settlement.files import CLAIM_FILE, SO_FAR_FILE, OwnClaim, alone_folder, keep_statement, stored_claim
from edge_agent.settlement.hindsight import Hindsight, hindsight_over, keep_step
from edge_agent.settlement.reports import meter_report
from messages.encoding.settlement_frames import pack, token_of, unpack
from messages.limits import Dropped
from messages.memos import Subject
from messages.settlement import papers as p
from messages.settlement.cents import whole
from messages.settlement.documents import STATEMENTS_FOLDER
from messages.settlement.owner_document import OwnPart
from messages.timeline import Span
from mries_common.files.atomic import write_atomically
from mries_common.timezones import zone_named

log = logging.getLogger("mries")


class Bookkeeper:
    def __init__(self, board: Board) -> None:
        self._board, self._wake = board, asyncio.Event()
        self._inbox: dict[bytes, p.Paper] = {}
        self._kept_step: int | None = None
        board.memos.readers |= dict.fromkeys((Subject.METER_REPORT, Subject.STATEMENT), self._receive)
        board.on_sample.append(self._on_sample)

    async def run(self) -> NoReturn:
        """If a paper makes it fail, that paper is dropped. The operator sends it again later."""
        worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="alone")
        try:
            while True:
                while self._inbox:
                    body, paper = next(iter(self._inbox.items()))
                    try:
                        await self._reply_to(paper, worker)
                    finally:
                        del self._inbox[body]
                self._wake.clear()
                await self._wake.wait()
        finally:
            worker.shutdown(wait=False, cancel_futures=True)

    def _receive(self, body: bytes) -> None:
        paper = unpack(body)
        if not isinstance(paper, p.MeterRequest | p.AloneTerms | p.OwnerStatement | p.PaymentSoFar):
            raise Dropped("wrong_topic")
        self._inbox[body] = paper
        self._wake.set()

    def _on_sample(self, sample: Sample) -> None:
        grid = self._board.meters.grid
        if (start := grid.start_of(sample.time.timestamp()) // 60) != self._kept_step:
            self._kept_step = start
            keep_step(self._board, Span(start, 1, grid.step_s // 60))

    async def _reply_to(self, paper: p.Paper, worker: ThreadPoolExecutor) -> None:
        board = self._board
        if isinstance(paper, p.MeterRequest):
            report = meter_report(paper, board.case, board.meters, board.clock.now())
            board.memos.send(Subject.METER_REPORT, pack(report))
        elif isinstance(paper, p.AloneTerms):
            folder = alone_folder(board.out, paper.month, token := token_of(paper))
            if (claim := stored_claim(folder)) is None:
                span = Span(paper.start, paper.steps, round(60 * paper.step_hours))
                past = hindsight_over(span, zone_named(paper.zone), board.known())
                claim = await board.clock.in_thread(partial(_claim_of, past, paper, folder), worker)
            alone = whole(claim.alone_cost - claim.own.running_costs)
            board.memos.send(Subject.STATEMENT, pack(p.Claim(terms=token, alone=alone)))
        elif isinstance(paper, p.OwnerStatement):
            if keep_statement(board.out, paper):
                log.info("a new statement: %s.html", board.out / STATEMENTS_FOLDER / paper.name)
            board.memos.send(Subject.STATEMENT, pack(p.Receipt(month=paper.month, number=paper.number)))
        elif isinstance(paper, p.PaymentSoFar):
            board.disk.save(SO_FAR_FILE, paper.model_dump_json() + "\n")


def _claim_of(past: Hindsight, terms: p.AloneTerms, folder: Path) -> OwnClaim:
    from edge_agent.billing.alone import cost_alone

    alone = cost_alone(past.case, past.case.regions[0], terms.prices)
    audit = (
        f"An auditor can solve the cost alone again, with mries run on {STATEMENTS_FOLDER}/{folder.name} of your board."
    )
    own = OwnPart(running_costs=whole(past.running_costs), notes=(*past.notes, audit))
    write_case(alone.case, folder)
    claim = OwnClaim(alone_cost=whole(alone.cost), own=own)
    write_atomically(folder / CLAIM_FILE, claim.model_dump_json(indent=1) + "\n")
    return claim
