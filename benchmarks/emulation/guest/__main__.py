"""Carry out the parts that the host asked for. systemd starts this at every boot, and powers off when it ends."""

import importlib
import platform
import sys

from guest.shell import PASSED, SUPPLIES, Failure, say

system = platform.freedesktop_os_release()["PRETTY_NAME"]
say(f"Booted {system}, with Python {platform.python_version()}")
try:
    for part in (SUPPLIES / "parts").read_text().split():
        importlib.import_module(f"guest.{part}").carry_out()
except Failure as failure:
    sys.exit(str(failure))
say("Done")
print(PASSED)
