"""How a device fails."""


class DeviceError(Exception):
    """It cannot be reached, or its answer cannot be understood. The message reads on from its name."""


class RefusedError(DeviceError):
    """It answers, and does not have or does not take what was asked."""
