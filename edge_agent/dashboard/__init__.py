"""The owner's page, which the board serves. This module imports nothing heavy."""

from mries_common.http.address import LOOPBACK, ListenAddress

DEFAULT_ADDRESS = ListenAddress(LOOPBACK, 8751)
