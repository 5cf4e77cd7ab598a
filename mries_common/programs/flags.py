"""The flags that mries-edge and mries-cloud share. This module imports nothing heavy."""

import argparse
import math
from pathlib import Path

KEEPALIVE_S = 30
QUIET_KEEPALIVE_S = 300
"""Of a board that stays up. Some mobile networks forget a connection that is idle for much longer."""


def seconds(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError("give a number of seconds above 0")
    return value


def count(text: str) -> int:
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError("give a whole number from 1")
    return value


def keepalive(text: str) -> int:
    if (value := count(text)) >= 2**16:
        raise argparse.ArgumentTypeError("MQTT allows at most 65535 seconds")
    return value


def common_parser(
    program: str, description: str, folder_help: str, *, needs_broker: bool = True
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=program, description=description, allow_abbrev=False)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help=folder_help)
    parser.add_argument("--broker", required=needs_broker, metavar="URL", help="mqtts://, wss:// or mqtt://host:port")
    parser.add_argument(
        "--allow-plaintext", action="store_true", help="accept an unencrypted mqtt:// broker on another machine"
    )
    usual = f"{QUIET_KEEPALIVE_S} for an agent that stays up, and otherwise {KEEPALIVE_S}"
    parser.add_argument("--keepalive", type=keepalive, metavar="SECONDS", help=f"MQTT's keep-alive (default: {usual})")
    return parser
