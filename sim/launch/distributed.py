"""A distributed run on one machine: a broker, the aggregator and one agent per region, each its own process."""

import queue
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from edge_agent.case import Case
from messages.address import parse_broker
from messages.credentials import Credentials
from messages.errors import ExitCode, InputError, MriesError, UnreachableError
from messages.masking import MaskSecrets
from messages.topics import slug
from sim.brokers import open_broker
from sim.deploy.participants import cloud_folder, region_folder, write_participants
from sim.launch.children import Child, Children, python_module
from sim.launch.external import AUTHORITY, PASSWORD, USERNAME, require_listening, shared_login
from sim.launch.options import RunOptions
from sim.launch.progress import Progress

if TYPE_CHECKING:
    from sim.runs import RunResult

Events = queue.SimpleQueue[str | Child]
"""The aggregator's lines, and every child that ends."""

_RESULTS = (ExitCode.OK, ExitCode.INFEASIBLE, ExitCode.NO_AGREEMENT)
_WAIT_S, _WAIT_PER_REGION_S = 60.0, 10.0
"""The agents load their solvers all at once on a few cores, and may be silent until they have."""


def run_distributed(case: Case, scratch: Path, options: RunOptions, progress: Progress) -> "RunResult":
    names = [region.name for region in case.regions]
    wait_s = options.wait_s or _WAIT_S + _WAIT_PER_REGION_S * len(names)
    external = "://" in options.broker
    if external:
        require_listening(parse_broker(options.broker, options.allow_plaintext))
    write_participants(case, scratch, shared_login() if external else _no_login)
    cloud_out, region_outs = scratch / "out" / "cloud", [scratch / "out" / slug(name) for name in names]
    events = Events()
    with ExitStack() as stack:
        broker = stack.enter_context(open_broker(options.broker, events.put))
        address = parse_broker(broker.url, options.allow_plaintext)
        agents_url = broker.url
        if options.link:
            from sim.launch.emulation import LINKS, emulate_link

            agents_url = stack.enter_context(emulate_link(LINKS[options.link], address.port, address.host)).url
        children = stack.enter_context(Children(scratch))
        plaintext = ["--allow-plaintext"] * options.allow_plaintext
        participants = []
        for name, out in zip(names, region_outs, strict=True):
            # The aggregator is the one to give up, since it can say who is missing.
            flags = ["--broker", agents_url, "--out", out, "--once", "--wait", 2 * wait_s + _WAIT_S, *plaintext]
            command = python_module("edge_agent.cli", region_folder(scratch, name), *flags)
            participants.append(children.start(f"The agent of {name!r}", command, on_exit=events.put))
        flags = ["--broker", broker.url, "--out", cloud_out, "--wait", wait_s, *plaintext, *_method_flags(options)]
        command = python_module("cloud_broker.cli", cloud_folder(scratch), *flags)
        participants.append(children.start("The aggregator", command, on_line=events.put, on_exit=events.put))
        broker_name = str(address) if external else broker.kind
        progress.say(f"starting {len(names)} agent(s) and the aggregator; broker: {broker_name}")
        try:
            _supervise(participants, events, progress, options.seconds_allowed + 3 * wait_s + _WAIT_S)
        except UnreachableError as error:
            if external and "credentials.json" in str(error):
                hint = f"`mries run` takes that file's login and CA from {USERNAME}, {PASSWORD} and {AUTHORITY}."
                raise UnreachableError(f"{error}\n{hint}") from None
            raise

    from sim.deploy.collect import collect_outputs

    return replace(collect_outputs(case, [cloud_out, *region_outs]), broker=broker_name, link=options.link)


def _no_login(login: str, masks: MaskSecrets) -> Credentials:
    return Credentials(masks=masks)


def _method_flags(options: RunOptions) -> list[object]:
    flags: list[object] = ["--method", options.method, "--codec", options.codec, "--progress-json"]
    flags += ["--time-limit", options.seconds_allowed]
    return flags + (["--max-rounds", options.max_rounds] if options.max_rounds else [])


def _supervise(participants: Sequence[Child], events: Events, progress: Progress, limit_s: float) -> None:
    """Return when every participant has ended with a result. Raise as soon as any child ends otherwise."""
    running, deadline = list(participants), time.monotonic() + limit_s
    while running:
        try:
            event = events.get(timeout=max(deadline - time.monotonic(), 0.0))
        except queue.Empty:
            late = ", ".join(child.name for child in running)
            raise UnreachableError(f"Not finished after {limit_s:g} s, and so ended: {late}.") from None
        if isinstance(event, str):
            progress.hear(event)
        elif event in running and event.process.returncode in _RESULTS:
            running.remove(event)
        else:
            raise _failure(event)


def _failure(child: Child) -> MriesError:
    error = InputError if child.process.returncode == ExitCode.BAD_INPUT else UnreachableError
    return error(f"{child.obituary()}\nThe other processes were ended, and no run folder was written.")
