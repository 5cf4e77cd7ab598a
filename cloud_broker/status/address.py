"""The default of the flag --status. This module imports nothing heavy."""

from mries_common.http.address import LOOPBACK, ListenAddress

DEFAULT_ADDRESS = ListenAddress(LOOPBACK, 8750)
