"""mries-cloud: carry out one run, or resume an unfinished one, and exit."""

import argparse
from pathlib import Path

from messages.programs.flags import common_parser, count, seconds
from messages.programs.process import collect_garbage_rarely, run_program, use_one_thread


def parser() -> argparse.ArgumentParser:
    flags = common_parser("mries-cloud", "Coordinate one run of the regions' agents.", "DIR/cloud of `mries split`")
    add = flags.add_argument
    add("--out", type=Path, required=True, help="folder for the record and transcript; an unfinished run there resumes")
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
        help="end the run without agreement after this long (default: %(default)g)",
    )
    add("--progress-json", action="store_true", help="print progress as one JSON object per line")
    return flags


def main() -> None:
    arguments = parser().parse_args()
    use_one_thread()
    collect_garbage_rarely()
    from cloud_broker.service.lifecycle import carry_out

    run_program("mries-cloud", lambda: carry_out(arguments))


if __name__ == "__main__":
    main()
