"""The aggregator from start to exit: resume the unfinished run if it can, or begin a new one."""

import argparse
import contextlib
import time

from cloud_broker.events import Event, Notice
from cloud_broker.folder import load_system
from cloud_broker.methods.coordinator import Coordinator
from cloud_broker.record import CloudRecord
from cloud_broker.service.journal import CannotResume, Journal
from cloud_broker.service.run import Run
from cloud_broker.service.settings import Settings
from cloud_broker.service.switchboard import Halt
from messages.errors import ExitCode
from messages.mqtt.address import parse_broker
from messages.mqtt.credentials import load_credentials
from messages.mqtt.link import Endpoint, Link
from messages.mqtt.topics import CLOUD_LOGIN
from messages.programs.process import printable, sole_use

_MAX_NEW_STARTS = 5


async def carry_out(arguments: argparse.Namespace) -> ExitCode:
    def report(event: Event) -> None:
        # A reader of the progress that has gone away is no reason to end the run.
        with contextlib.suppress(BrokenPipeError):
            print(event.model_dump_json() if arguments.progress_json else printable(str(event)), flush=True)

    address = parse_broker(arguments.broker, arguments.allow_plaintext)
    settings = Settings(
        system=load_system(arguments.folder),
        endpoint=Endpoint(address, load_credentials(arguments.folder), arguments.keepalive),
        out=arguments.out,
        report=report,
        method=arguments.method,
        max_rounds=arguments.max_rounds,
        codec=arguments.codec,
        wait_s=arguments.wait,
        time_limit_s=arguments.time_limit,
    )
    return (await coordinate(settings)).exit_code


async def coordinate(settings: Settings) -> CloudRecord:
    deadline = time.monotonic() + settings.time_limit_s
    link = Link(settings.endpoint, CLOUD_LOGIN, [settings.endpoint.credentials.topics.every_up])
    with sole_use(settings.out):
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
                run = Run(settings, link, journal, replay or journal.begin(), deadline)
                try:
                    return await run.carry_out()
                except CannotResume as error:
                    replay, new_starts = None, new_starts + 1
                    if new_starts > _MAX_NEW_STARTS:
                        reason = f"The run was started anew {_MAX_NEW_STARTS} times, and again {error}."
                        advice = "Check that only one mries-cloud, and one mries-edge per region, is running."
                        return await run.abandon(Halt(f"{reason} {advice}", ExitCode.NO_AGREEMENT))
                    say_why(error)
