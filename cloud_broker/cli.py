"""mries-cloud: carry out one run and exit, or stay up and plan again and again."""

import argparse
import math
from datetime import datetime
from pathlib import Path

from cloud_broker.status.address import DEFAULT_ADDRESS
from mries_common.clock import Clock
from mries_common.http.flags import add_page_flags, asks_for_page
from mries_common.programs.flags import KEEPALIVE_S, common_parser, count, seconds
from mries_common.programs.process import collect_garbage_rarely, run_program, use_one_thread


def above_zero(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError("give a number above 0")
    return value


def parser() -> argparse.ArgumentParser:
    flags = common_parser("mries-cloud", "Coordinate the regions' agents.", "DIR/cloud of `mries split`")
    add = flags.add_argument
    add("--out", type=Path, required=True, help="folder for the record and transcript; an unfinished run there resumes")
    # They share one value, so the later wins, as a unit file's extra flags must.
    on_events = "stay up, and plan when prices come, twice a day, and when a board asks"
    add("--operate", dest="every", action="store_const", const=0.0, help=on_events)
    add("--every", type=above_zero, metavar="MINUTES", help="stay up, and plan this often from the present on")
    add(
        "--effort",
        type=above_zero,
        metavar="FACTOR",
        help="of --operate: more costs bytes and saves money (default: 1)",
    )
    add("--horizon-hours", type=above_zero, metavar="HOURS", help="how far each plan reaches (default: 24)")
    add_page_flags(flags, "--status", "its page, /health and /metrics", DEFAULT_ADDRESS)
    add("--method", choices=("staged", "nested", "consensus"), default="staged", help="default: %(default)s")
    add("--max-rounds", type=count, metavar="N", help="default: the method's own limit")
    add("--codec", choices=("binary", "json"), default="binary", help="json is readable; the agents follow")
    add(
        "--wait",
        type=seconds,
        default=120.0,
        metavar="SECONDS",
        help="how long the broker or a region may stay away (default: %(default)g)",
    )
    add(
        "--time-limit",
        type=seconds,
        default=3600.0,
        metavar="SECONDS",
        help="end a run after this long, with its best schedule so far (default: %(default)g)",
    )
    add("--no-bills", action="store_true", help="ask the boards for no meter readings, and work out no bills")
    add("--progress-json", action="store_true", help="print progress as one JSON object per line")
    flags.set_defaults(keepalive=KEEPALIVE_S)
    return flags


def main(clock: Clock | None = None, until: datetime | None = None) -> None:
    """A replay gives its clock, and its end as `until`: no plan reaches beyond that."""
    clock, flags = clock or Clock(), parser()
    arguments = flags.parse_args()
    arguments.operate = arguments.every == 0
    loop = "--operate" if arguments.operate else "--every" if arguments.every else None
    if arguments.effort and not arguments.operate:
        flags.error("--effort needs --operate")
    if arguments.horizon_hours and not loop:
        flags.error("--horizon-hours needs --every or --operate: the horizon of a single run is all of prices.csv")
    if asks_for_page(arguments) and not loop:
        flags.error("--status needs --every or --operate: a single run prints its progress")
    if loop and arguments.method != "staged":
        flags.error(f"{loop} needs --method staged, the only one that starts from its last plan")
    use_one_thread()
    collect_garbage_rarely()
    from cloud_broker.service.lifecycle import carry_out

    run_program("mries-cloud", lambda: carry_out(arguments, clock, until), clock)


if __name__ == "__main__":
    main()
