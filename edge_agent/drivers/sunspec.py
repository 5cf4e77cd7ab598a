"""SunSpec: a device lists its own blocks of registers, called models, and each has its points at fixed offsets."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

from edge_agent.drivers.errors import DeviceError, RefusedError

COMMON = 1
_BASES = (40000, 0, 50000)
_MARKER = [0x5375, 0x6E53]
_END = 0xFFFF
_MOST_MODELS = 200
_NOT_IMPLEMENTED = {"int16": -(2**15), "int32": -(2**31), "uint16": 2**16 - 1, "uint32": 2**32 - 1, "uint64": 2**64 - 1}

ReadRegisters = Callable[[int, int], Awaitable[list[int]]]


class SunSpecPoint(NamedTuple):
    model: int
    offset: int
    """From the model's ID register."""
    type: str
    scale_factor: int | None = None
    """The offset of the register that holds its power of ten."""

    @property
    def number_type(self) -> str:
        return "uint32" if self.type == "acc32" else self.type

    @property
    def not_implemented(self) -> int | None:
        return 0 if self.type == "acc32" else _NOT_IMPLEMENTED.get(self.type)


class Model(NamedTuple):
    address: int
    """Of its ID register."""
    size: int
    """With the ID and the length."""


_Layout = dict[str, tuple[int, str] | tuple[int, str, int]]
_LAYOUTS: dict[tuple[int, ...], _Layout] = {
    (101, 102, 103): {"W": (14, "int16", 15), "WH": (24, "acc32", 26), "DCW": (31, "int16", 32)},
    (111, 112, 113): {"W": (22, "float32"), "WH": (32, "float32"), "DCW": (38, "float32")},
    (120,): {"WRtg": (3, "uint16", 4)},
    (121,): {"WMax": (2, "uint16", 22)},
    (123,): {"WMaxLimPct": (5, "uint16", 23), "WMaxLimPct_RvrtTms": (7, "uint16"), "WMaxLim_Ena": (9, "uint16")},
    (124,): {
        "WChaMax": (2, "uint16", 18),
        "StorCtl_Mod": (5, "uint16"),
        "MinRsvPct": (7, "uint16", 21),
        "ChaState": (8, "uint16", 22),
        "OutWRte": (12, "int16", 25),
        "InWRte": (13, "int16", 25),
        "InOutWRte_RvrtTms": (15, "uint16"),
        "ChaGriSet": (17, "uint16"),
    },
    (160,): {f"{module}.DCW": (1 + 20 * module, "uint16", 4) for module in range(1, 7)},
    (201, 202, 203, 204): {"W": (18, "int16", 22), "TotWhExp": (38, "acc32", 54), "TotWhImp": (46, "acc32", 54)},
    (211, 212, 213, 214): {"W": (28, "float32"), "TotWhExp": (60, "float32"), "TotWhImp": (68, "float32")},
    (701,): {"W": (10, "int16", 116), "TotWhInj": (19, "uint64", 120), "TotWhAbs": (23, "uint64", 120)},
    (702,): {"WMaxRtg": (2, "uint16", 45), "WMax": (26, "uint16", 45)},
    (704,): {
        "WMaxLimPctEna": (14, "uint16"),
        "WMaxLimPct": (15, "uint16", 54),
        "WMaxLimPctEnaRvrt": (17, "uint16"),
        "WMaxLimPctRvrtTms": (18, "uint32"),
        "WSetEna": (22, "uint16"),
        "WSetMod": (23, "uint16"),
        "WSet": (24, "int32", 55),
        "WSetPct": (28, "int16", 56),
        "WSetEnaRvrt": (30, "uint16"),
        "WSetRvrtTms": (31, "uint32"),
    },
    (713,): {"WHAvail": (3, "uint16", 7), "SoC": (4, "uint16", 8)},
    (714,): {"DCW": (6, "int16", 17)},
    (715,): {"ControllerHb": (5, "uint32")},
    (802,): {"SoC": (11, "uint16", 56), "CtrlHb": (19, "uint16"), "W": (47, "int16", 63)},
}
POINTS = {
    f"{model}.{name}": SunSpecPoint(model, *layout)
    for models, points in _LAYOUTS.items()
    for model in models
    for name, layout in points.items()
}


async def find_models(read: ReadRegisters) -> dict[int, list[Model]]:
    """Walk the chain. Where a model lies differs from device to device, and changes with their settings."""
    address = await _find_base(read) + len(_MARKER)
    models: dict[int, list[Model]] = defaultdict(list)
    for _ in range(_MOST_MODELS):
        try:
            number, length = await read(address, 2)
        except RefusedError:
            if not models:
                raise
            number = length = _END  # Some devices leave out the end of the chain.
        if number in (_END, 0):
            return dict(models)
        models[number].append(Model(address, 2 + length))
        if (address := address + 2 + length) > 0xFFFE:
            break
    raise DeviceError("lists SunSpec models without end")


async def _find_base(read: ReadRegisters) -> int:
    refusal = ""
    for base in _BASES:
        try:
            if await read(base, len(_MARKER)) == _MARKER:
                return base
        except RefusedError as error:
            refusal = f" (it {error})"
    raise DeviceError(f"shows no SunSpec models{refusal}. Check its unit, and that SunSpec is switched on")


def texts(registers: list[int], *ends: int) -> Iterator[str]:
    """Strings that lie one after the other."""
    for start, end in zip((0, *ends), ends, strict=False):
        data = b"".join(register.to_bytes(2) for register in registers[start:end])
        yield data.partition(b"\0")[0].decode(errors="replace").strip()
