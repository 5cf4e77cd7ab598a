"""mries-edge: one region's agent."""

import argparse
from pathlib import Path

from edge_agent.dashboard import DEFAULT_ADDRESS
from edge_agent.footprint import defer_http_client, defer_unused_numpy
from mries_common.clock import Clock
from mries_common.http.flags import add_page_flags, asks_for_page
from mries_common.programs.flags import KEEPALIVE_S, QUIET_KEEPALIVE_S, common_parser, seconds
from mries_common.programs.process import collect_garbage_rarely, run_program, use_one_thread


def parser() -> argparse.ArgumentParser:
    flags = common_parser(
        "mries-edge", "Serve one region, run after run.", "DIR/regions/NAME of `mries split`", needs_broker=False
    )
    add = flags.add_argument
    add("--out", type=Path, help="folder for the schedule and checkpoint; an unfinished run there resumes")
    add("--site-broker", metavar="URL", help="your own broker: set points out, forecasts and readings in")
    add_page_flags(flags, "--page", "the owner's page", DEFAULT_ADDRESS)
    mode = flags.add_mutually_exclusive_group()
    mode.add_argument("--once", action="store_true", help="exit after one run")
    mode.add_argument("--self-test", action="store_true", help="check solvers, folder, broker and credentials")
    mode.add_argument("--enrol", action="store_true", help="make this region's keys, and the public request.json")
    mode.add_argument("--peers", action="store_true", help="show the fingerprints that are pinned in --out")
    mode.add_argument("--trust", metavar="FINGERPRINT", help="accept a peer's changed keys")
    mode.add_argument("--devices", action="store_true", help="show and check what each device of board.toml reads")
    mode.add_argument("--try", dest="trial", metavar="DEVICE=KW", help="as --devices, and try one set point")
    mode.add_argument("--control", nargs="+", metavar=("on|off", "DEVICE"), help="let mries write to devices, or not")
    add("--new-keys", action="store_true", help="with --enrol: replace the keys and the password")
    add(
        "--wait",
        type=seconds,
        metavar="SECONDS",
        help="how long the broker or the aggregator may stay away (default: 600 with --once, 10 with --self-test), "
        "or how long --devices reads (default: 10)",
    )
    return flags


def main(clock: Clock | None = None) -> None:
    clock, flags = clock or Clock(), parser()
    arguments = flags.parse_args()
    manages_keys = arguments.enrol or arguments.peers or arguments.trust
    reads_devices = arguments.devices or arguments.trial is not None
    manages_devices = reads_devices or arguments.control
    if arguments.broker is None and not (manages_keys or manages_devices):
        flags.error("--broker is required, except with --enrol, --peers, --trust, --devices, --try and --control")
    if arguments.out is None and not (arguments.self_test or arguments.enrol or arguments.devices):
        flags.error("--out is required, except with --self-test, --enrol and --devices")
    if arguments.control and arguments.control[0] not in ("on", "off"):
        flags.error("--control takes on or off, and then perhaps the names of devices")
    if arguments.new_keys and not arguments.enrol:
        flags.error("--new-keys needs --enrol")
    if arguments.wait is not None and not (arguments.once or arguments.self_test or reads_devices):
        flags.error("--wait needs --once or --self-test: the service waits for its next run as long as it takes")
    if arguments.site_broker is not None and (arguments.once or arguments.self_test or manages_keys or manages_devices):
        flags.error("--site-broker is for the service, which stays up to publish each step's set points")
    if asks_for_page(arguments) and (arguments.once or arguments.self_test or manages_keys or manages_devices):
        flags.error("--page is for the service, which stays up")
    arguments.keepalive = arguments.keepalive or (KEEPALIVE_S if arguments.once else QUIET_KEEPALIVE_S)
    use_one_thread()
    collect_garbage_rarely()
    defer_unused_numpy()
    defer_http_client()
    if manages_keys:
        from edge_agent.enrolment.commands import manage_keys

        run_program("mries-edge", lambda: manage_keys(arguments), clock)
    if manages_devices:
        from edge_agent.drivers.commissioning.commands import manage_devices

        run_program("mries-edge", lambda: manage_devices(arguments, clock), clock)
    from edge_agent.service.lifecycle import serve

    run_program("mries-edge", lambda: serve(arguments, clock), clock)


if __name__ == "__main__":
    main()
