"""Give each board its bill for a one-off run. The schedule is agreed by then, and no trouble here can cost it."""

from collections.abc import Mapping
from itertools import count

from cloud_broker.events import Notice
from cloud_broker.service.settings import Settings
from cloud_broker.service.switchboard import Halt, Switchboard
from cloud_broker.settlement.one_off import settle_run
from messages import envelopes as e
from messages.encoding.settlement_frames import pack
from messages.limits import Dropped
from messages.settlement.papers import Paper
from mries_common.errors import ExitCode


async def settle_prepared(settings: Settings, switchboard: Switchboard, run: str, deadline: float) -> None:
    assert settings.contract
    stages = count()

    async def ask_all(papers: Mapping[str, Paper]) -> dict[str, bytes]:
        stage = next(stages)
        asked = {name: e.Billing(run=run, stage=stage, paper=pack(paper)) for name, paper in papers.items()}
        replies = await switchboard.ask(asked, deadline)
        if late := [name for name in asked if name not in replies]:
            raise Halt(f"The time limit ran out while waiting for {', '.join(late)}.", ExitCode.NO_AGREEMENT)
        return {name: reply.paper for name, reply in replies.items() if isinstance(reply, e.Billed)}

    try:
        if old := [peer.name for peer in switchboard.peers.values() if peer.revision < e.MEMO_REVISION]:
            raise Halt(f"The release of mries on {', '.join(old)} reports no meters.", ExitCode.BAD_INPUT)
        await settle_run(ask_all, settings.system, settings.contract)
    except (Halt, Dropped) as error:
        why = str(error) if isinstance(error, Halt) else "A region's reply does not fit."
        settings.report(Notice(text=f"not every board has its bill. {why} `mries collect` works the bills out."))
