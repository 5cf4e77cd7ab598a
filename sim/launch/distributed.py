"""A distributed run on one machine: a broker, the aggregator and one agent per region, each its own process."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from edge_agent.case import Case
from messages.encoding.masking import MaskSecrets
from messages.mqtt.address import parse_broker
from messages.mqtt.credentials import Credentials
from messages.mqtt.topics import slug
from mries_common.errors import UnreachableError
from sim.brokers import open_broker
from sim.children import Children, Mortal
from sim.launch.display import Progress
from sim.launch.external import AUTHORITY, PASSWORD, USERNAME, require_listening, shared_login
from sim.launch.forks import Fork, Forks
from sim.launch.options import RunOptions
from sim.launch.supervision import Events, supervise
from sim.participants import Issuer, cloud_folder, region_folder, write_participants

if TYPE_CHECKING:
    from sim.runs import RunResult

_WAIT_S, _WAIT_PER_REGION_S = 60.0, 10.0
"""The agents build their models all at once on a few cores, and may be silent until they have."""


def run_distributed(
    case: Case, scratch: Path, options: RunOptions, progress: Progress, forks: Forks | None = None
) -> "RunResult":
    """`forks` may have been opened early, to load while the case was read. The run uses them up."""
    names = [region.name for region in case.regions]
    wait_s, external = patience_s(case, options), "://" in options.broker
    cloud_out, region_outs = scratch / "out" / "cloud", {name: scratch / "out" / slug(name) for name in names}
    events = Events()
    with ExitStack() as stack:
        forks = stack.enter_context(forks or Forks())
        write_folders(case, scratch, options)
        broker = stack.enter_context(open_broker(options.broker, events.put))
        # Our own container may be on the engine's private network, and not on loopback.
        allow_plaintext = options.allow_plaintext or broker.kind == "container"
        address = parse_broker(broker.url, allow_plaintext)
        agents_url = broker.url
        if options.link:
            from sim.launch.emulation import LINKS, emulate_link

            agents_url = stack.enter_context(emulate_link(LINKS[options.link], address.port, address.host)).url
        stack.enter_context(Children(scratch))  # Its guard removes the folder if we are killed.
        plaintext = ["--allow-plaintext"] * allow_plaintext
        flags = ["--broker", broker.url, "--out", cloud_out, "--wait", wait_s, *plaintext, *_method_flags(options)]
        cloud = Fork("The aggregator", scratch / "cloud_broker.errors", [cloud_folder(scratch), *flags])
        # The aggregator is the one to give up, since it can say who is missing.
        flags = ["--broker", agents_url, "--once", "--wait", 2 * wait_s + _WAIT_S, *plaintext]
        agents = {
            name: Fork(
                f"The agent of {name!r}",
                scratch / f"{slug(name)}.log",
                [region_folder(scratch, name), "--out", region_outs[name], *flags],
            )
            for name in names
        }
        stack.callback(forks.close)  # before the broker ends
        forks.start(cloud, list(agents.values()), scratch, events.put)
        broker_name = str(address) if external else broker.kind
        progress.say(f"started the aggregator and {len(names)} agent{'s' * (len(names) > 1)}; broker: {broker_name}")

        # Imported only now, while the children work, and with them what the end of the run needs.
        import sim.collect.writing  # noqa: F401
        from cloud_broker.record import RECORD_FILE
        from edge_agent.outputs import OUTPUT_FILE
        from sim.collect.outputs import collect_outputs

        results: dict[Mortal, Path] = {cloud: cloud_out / RECORD_FILE}
        results |= {agents[name]: region_outs[name] / OUTPUT_FILE for name in names}
        try:
            supervise(cloud, results, events, progress, options.seconds_allowed + 3 * wait_s + _WAIT_S, wait_s)
        except UnreachableError as error:
            if external and "credentials.json" in str(error):
                hint = f"`mries run` takes that file's login and CA from {USERNAME}, {PASSWORD} and {AUTHORITY}."
                raise UnreachableError(f"{error}\n{hint}") from None
            raise

    finished = [path.parent for path in results.values() if path.exists()]
    result = collect_outputs(case, finished, allow_absent=True)
    # The aggregator can only point to an agent's log, and here nobody else has seen that.
    logs = [agent.last_words for name, agent in agents.items() if "own log" in result.reason and name in result.reason]
    return replace(result, reason="\n".join([result.reason, *logs]), broker=broker_name, link=options.link)


def patience_s(case: Case, options: RunOptions) -> float:
    return options.wait_s or _WAIT_S + _WAIT_PER_REGION_S * len(case.regions)


def write_folders(case: Case, scratch: Path, options: RunOptions) -> None:
    """The participants' folders, with the login that the broker needs."""
    write_participants(case, scratch, login_for(options), short_topics="://" not in options.broker)


def login_for(options: RunOptions) -> Issuer:
    if "://" not in options.broker:
        return _no_login
    require_listening(parse_broker(options.broker, options.allow_plaintext))
    return shared_login()


def _no_login(login: str, masks: MaskSecrets) -> Credentials:
    return Credentials(masks=masks)


def _method_flags(options: RunOptions) -> list[object]:
    flags: list[object] = ["--method", options.method, "--codec", options.codec, "--progress-json"]
    # The bills are worked out here, where the whole case is at hand.
    flags += ["--time-limit", options.seconds_allowed, "--no-bills"]
    return flags + (["--max-rounds", options.max_rounds] if options.max_rounds else [])
