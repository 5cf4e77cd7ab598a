"""What the aggregator answers at /, /health and /metrics."""

import json
from collections.abc import Callable
from datetime import datetime
from http import HTTPStatus

from prometheus_client.exposition import choose_encoder

from cloud_broker.plans import LoopStatus
from cloud_broker.status.address import DEFAULT_ADDRESS
from cloud_broker.status.health import judge, plan_age_s
from cloud_broker.status.metrics import Metrics
from cloud_broker.status.page import DOCUMENTS, Known, status_page
from mries_common.clock import Clock
from mries_common.http.documents import stored_document
from mries_common.http.exchange import Reply, Request
from mries_common.http.gate import Content
from mries_common.pages.live import Visitor


def status_content(known: Callable[[], Known], every_s: float, clock: Clock) -> Content:
    """`known` is called in the server's thread, so that there is an answer while the aggregator computes."""

    async def page(visitor: Visitor) -> str:
        present, now = known(), clock.now()
        if present.clerk:
            present.clerk.want_import()
        return status_page(present, judge(present.status, now, every_s), now, visitor)

    def document(path: str) -> Reply | None:
        return stored_document(known().out, DOCUMENTS, path)

    for_programs: dict[str, Callable[[Request], Reply]] = {
        "/health": lambda request: _health(known().status, clock.now(), every_s),
        "/metrics": lambda request: _metrics(known().status, clock.now(), every_s, request.headers.get("Accept", "")),
    }
    return Content("--status", DEFAULT_ADDRESS, page, document, for_programs=for_programs, is_private=False)


def _health(status: LoopStatus, now: datetime, every_s: float) -> Reply:
    health = judge(status, now, every_s)
    content = {"format": 1, **health._asdict(), "plan_age_s": plan_age_s(status, now), "online": status.online}
    content |= {"price_feeds": [feed.model_dump(mode="json") for feed in status.prices.feeds]}
    content |= {"change_waits_for": status.change_waits_for}
    code = HTTPStatus.SERVICE_UNAVAILABLE if health.state == "failing" else HTTPStatus.OK
    return Reply(code, "application/json", json.dumps(content).encode() + b"\n")


def _metrics(status: LoopStatus, now: datetime, every_s: float, accept: str) -> Reply:
    encode, content_type = choose_encoder(accept)
    return Reply(HTTPStatus.OK, content_type, encode(Metrics(status, judge(status, now, every_s), now)))
