"""mries-edge: one region's agent."""

import argparse
from pathlib import Path

from messages.programs.flags import common_parser, seconds
from messages.programs.process import collect_garbage_rarely, run_program, use_one_thread


def parser() -> argparse.ArgumentParser:
    flags = common_parser("mries-edge", "Serve one region, run after run.", "DIR/regions/NAME of `mries split`")
    add = flags.add_argument
    add("--out", type=Path, help="folder for the schedule and checkpoint; an unfinished run there resumes")
    mode = flags.add_mutually_exclusive_group()
    mode.add_argument("--once", action="store_true", help="exit after one run")
    mode.add_argument("--self-test", action="store_true", help="check solvers, folder, broker and credentials")
    add(
        "--wait",
        type=seconds,
        metavar="SECONDS",
        help="how long the broker or the aggregator may stay away (default: 600 with --once, 10 with --self-test)",
    )
    return flags


def main() -> None:
    flags = parser()
    arguments = flags.parse_args()
    if arguments.out is None and not arguments.self_test:
        flags.error("--out is required, except with --self-test")
    if arguments.wait is not None and not (arguments.once or arguments.self_test):
        flags.error("--wait needs --once or --self-test: the service waits for its next run as long as it takes")
    use_one_thread()
    collect_garbage_rarely()
    from edge_agent.service.lifecycle import serve

    run_program("mries-edge", lambda: serve(arguments))


if __name__ == "__main__":
    main()
