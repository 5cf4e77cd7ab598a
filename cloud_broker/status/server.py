"""What the aggregator answers at /, /health and /metrics."""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from http import HTTPStatus

from prometheus_client.exposition import choose_encoder

from cloud_broker.plans import LoopStatus
from cloud_broker.status.address import DEFAULT_ADDRESS
from cloud_broker.status.health import judge, plan_age_s
from cloud_broker.status.metrics import Metrics
from cloud_broker.status.page import status_page
from mries_common.clock import Clock
from mries_common.errors import InputError
from mries_common.http.address import ListenAddress
from mries_common.http.server import CannotListen, Reply, Request, listening

log = logging.getLogger("mries")


@contextmanager
def serving(
    status: Callable[[], LoopStatus], every_s: float, address: ListenAddress | None, clock: Clock
) -> Iterator[ListenAddress | None]:
    """Yields where it listens. With no `address` it tries the default, and does without a page if that is taken."""
    wanted, found = address or DEFAULT_ADDRESS, None
    with ExitStack() as stack:
        try:
            found = stack.enter_context(listening(wanted, lambda asked: _reply(asked, status(), clock.now(), every_s)))
            log.info("status at http://%s/", found)
        except CannotListen as error:
            problem = f"cannot serve the status at {wanted} ({error})."
            if address:
                raise InputError(f"--status: {problem} Choose a free port, and an address of this machine.") from None
            log.warning("%s Planning goes on. Choose another port with --status.", problem)
        yield found


def _reply(request: Request, status: LoopStatus, now: datetime, every_s: float) -> Reply:
    health = judge(status, now, every_s)
    if request.path == "/":
        page = status_page(status, health, now).encode()
        return Reply(HTTPStatus.OK, "text/html; charset=utf-8", page, (("Refresh", "30"),))
    if request.path == "/health":
        content = {"format": 1, **health._asdict(), "plan_age_s": plan_age_s(status, now), "online": status.online}
        content |= {"price_feeds": [feed.model_dump(mode="json") for feed in status.prices.feeds]}
        content |= {"change_waits_for": status.change_waits_for}
        code = HTTPStatus.SERVICE_UNAVAILABLE if health.state == "failing" else HTTPStatus.OK
        return Reply(code, "application/json", json.dumps(content).encode() + b"\n")
    if request.path == "/metrics":
        encode, content_type = choose_encoder(request.accept)
        return Reply(HTTPStatus.OK, content_type, encode(Metrics(status, health, now)))
    return Reply(HTTPStatus.NOT_FOUND, "text/plain", b"Try /, /health or /metrics.\n")
