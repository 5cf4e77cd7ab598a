"""A Modbus unit's registers, and the SunSpec models that they may be laid out in."""

import math
import struct

SUNSPEC_BASE = 40000
_BLANKS = {
    1: "z64 u1 s1",
    103: "u4 s1 u6 s3 u1 s7 z2 s1 u1 s1 u1 s8 u14",
    120: "u2 s1 u1 s6 u1 s6 u1 s1 u1 s1 u1 s1 u1 s2",
    123: "u8 s1 u4 s3 u5 s3",
    124: "u10 s2 u4 s8",
    203: "s36 z16 s1 z16 s1 z32 s1 u2",
    701: "u8 s5 u20 s11 u18 s5 u18 s5 u21 s10 z32",
    702: "u43 s7",
    704: "u22 s1 z1 s1 z1 s2 u8 s1 z1 s1 z1 s2 u9 s6 u8",
    713: "u5 s2",
}
"""Each model with nothing implemented, as runs of signed, unsigned and zero registers."""
_BLANK_WORDS = {"s": 0x8000, "u": 0xFFFF, "z": 0}
_MOST_DIGITS = 30_000


class Block:
    """Registers from some offset on. A format is a letter of `struct`, with the high word first."""

    def __init__(self, words: list[int], start: int = 0) -> None:
        self._words, self.start = words, start

    def get(self, offset: int, format: str = "H") -> float:
        size, first = struct.calcsize(f">{format}") // 2, self.start + offset
        return float(struct.unpack(f">{format}", struct.pack(f">{size}H", *self._words[first : first + size]))[0])

    def put(self, offset: int, value: float | bytes, format: str = "H") -> None:
        data = struct.pack(f">{format}", value if isinstance(value, bytes) or format == "f" else round(value))
        self._words[self.start + offset : self.start + offset + len(data) // 2] = struct.unpack(
            f">{len(data) // 2}H", data
        )

    def scaled(self, offset: int, factor_offset: int, format: str = "H") -> float:
        return float(self.get(offset, format) * 10 ** self.get(factor_offset, "h"))

    def put_scaled(self, offset: int, factor_offset: int, value: float, format: str = "H") -> None:
        """With the finest scale factor that fits 16 bits, so that it changes with the value, as some makers' do."""
        exponent = max(math.ceil(math.log10(abs(value) / _MOST_DIGITS)), 0) if value else 0
        self.put(factor_offset, exponent, "h")
        self.put(offset, value / 10**exponent, format)


def sunspec_map(name: str, numbers: tuple[int, ...]) -> tuple[list[int], dict[int, Block]]:
    """The registers from SUNSPEC_BASE on, and each model's block. Offsets count from its ID."""
    words, models = [0x5375, 0x6E53], {}
    for number in (1, *numbers):
        body = [_BLANK_WORDS[run[0]] for run in _BLANKS[number].split() for _ in range(int(run[1:]))]
        models[number] = Block(words, len(words))
        words += [number, len(body), *body]
    words += [0xFFFF, 0]
    for offset, text in ((2, "mries"), (18, f"simulated {name}"), (50, "1")):
        models[1].put(offset, text.encode(), "32s")
    return words, models
