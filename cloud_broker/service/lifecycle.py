"""The aggregator from start to exit: keep planning, or carry out one run, resumed if it is unfinished."""

import argparse
import contextlib
from dataclasses import replace
from datetime import datetime

from cloud_broker.events import Event, Finished, Notice, Past, RoundDone, Started
from cloud_broker.folder import Site, load_site
from cloud_broker.methods.coordinator import Coordinator
from cloud_broker.page import closing_line
from cloud_broker.prices.doubts import unit_doubts
from cloud_broker.record import CloudRecord
from cloud_broker.service.journal import CannotResume, Journal
from cloud_broker.service.operating import keep_operating
from cloud_broker.service.pacing import DEFAULT_HORIZON_HOURS, Pace, keep_planning
from cloud_broker.service.planner import Planner
from cloud_broker.service.run import Run
from cloud_broker.service.settings import Settings
from cloud_broker.service.switchboard import Halt
from cloud_broker.service.triggers import Triggers
from cloud_broker.settlement.contract import load_contract
from cloud_broker.settlement.one_off import check_covers
from messages.mqtt.address import parse_broker
from messages.mqtt.credentials import load_credentials
from messages.mqtt.expiry import daily_expiry_warnings
from messages.mqtt.joining import aggregator_link
from messages.mqtt.link import Endpoint
from messages.timeline import Span, label_of, minute_of
from mries_common.clock import Clock
from mries_common.errors import ExitCode
from mries_common.http.flags import page_settings
from mries_common.programs.process import printable, sole_use

_MAX_NEW_STARTS = 5


async def carry_out(arguments: argparse.Namespace, clock: Clock, until: datetime | None = None) -> ExitCode:
    stays_up = bool(arguments.every or arguments.operate)

    def report(event: Event) -> None:
        if stays_up and not arguments.progress_json and isinstance(event, Started | RoundDone | Finished):
            return
        # A reader of the progress that has gone away is no reason to end the run.
        with contextlib.suppress(BrokenPipeError):
            print(event.model_dump_json() if arguments.progress_json else printable(str(event)), flush=True)

    address = parse_broker(arguments.broker, arguments.allow_plaintext)
    site = load_site(arguments.folder)
    settings = Settings(
        system=site.over(Span(minute_of(clock.now()), 1, site.step_minutes))[0] if stays_up else site.whole(),
        endpoint=Endpoint(address, load_credentials(arguments.folder), arguments.keepalive, clock),
        out=arguments.out,
        report=report,
        method=arguments.method,
        max_rounds=arguments.max_rounds,
        codec=arguments.codec,
        wait_s=arguments.wait,
        time_limit_s=arguments.time_limit,
        effort=arguments.effort or 1.0,
    )
    if not stays_up:
        if past := _past_horizon(site, clock):
            report(past)
        for doubt in unit_doubts(site):
            report(Notice(text=doubt))
        if not arguments.no_bills:
            check_covers(contract := load_contract(arguments.folder), settings.system)
            settings = replace(settings, contract=contract)
        record = await coordinate(settings)
        if record.exit_code == ExitCode.OK and not arguments.progress_json:
            report(Notice(text=closing_line(settings.system, record)))
        return record.exit_code
    step_s = 60.0 * site.step_minutes
    every_s = 60 * arguments.every if arguments.every else step_s
    pace = Pace(every_s, arguments.horizon_hours or DEFAULT_HORIZON_HOURS, arguments.time_limit, until)
    pace.check(site)
    triggers = Triggers(settings.effort, step_s, pace.steps(site) * step_s, clock.monotonic())
    between_s = triggers.longest_age_s if arguments.operate else every_s
    from cloud_broker.service.bookkeeping import bookkeeping
    from cloud_broker.service.feeding import feeding
    from cloud_broker.status.page import Known
    from cloud_broker.status.server import status_content
    from mries_common.http.gate import serving

    async with (
        Planner(settings, arguments.folder) as planner,
        feeding(planner, arguments.out) as status,
        bookkeeping(planner, settings, is_on=not arguments.no_bills) as clerk,
    ):
        content = status_content(
            lambda: Known(status(), planner.site, planner.chronicle.past, arguments.out, clerk), between_s, clock
        )
        with serving(content, page_settings(arguments), clock), daily_expiry_warnings(settings.endpoint):
            return await (
                keep_operating(planner, pace, triggers) if arguments.operate else keep_planning(planner, pace)
            )


def _past_horizon(site: Site, clock: Clock) -> Past | None:
    end = int(site.minutes.max()) + round(60 * site.settings.step_hours)
    if end > minute_of(clock.now()):
        return None
    return Past(end=label_of(end, site.zone))


async def coordinate(settings: Settings) -> CloudRecord:
    deadline, grace_s = settings.endpoint.clock.monotonic() + settings.time_limit_s, settings.closing_s
    link = aggregator_link(settings.endpoint, settings.system.regions)
    with sole_use(settings.out), daily_expiry_warnings(settings.endpoint):
        journal = Journal(
            settings.out,
            settings.inputs_digest,
            lambda: Coordinator(settings.system, settings.method, settings.max_rounds),
        )

        def say_why(error: CannotResume) -> None:
            settings.report(Notice(text=f"starting a new run, as the unfinished one cannot go on: {error}"))

        try:
            replay = journal.resume()
        except CannotResume as error:
            say_why(error)
            replay = None
        async with link:
            new_starts = 0
            while True:
                run = Run(settings, link, journal, replay or journal.begin(), deadline, grace_s)
                try:
                    return await run.carry_out()
                except CannotResume as error:
                    replay, new_starts = None, new_starts + 1
                    if new_starts > _MAX_NEW_STARTS:
                        reason = f"The run was started anew {_MAX_NEW_STARTS} times, and again {error}."
                        advice = "Check that only one mries-cloud, and one mries-edge per region, is running."
                        return await run.abandon(Halt(f"{reason} {advice}", ExitCode.NO_AGREEMENT))
                    say_why(error)
