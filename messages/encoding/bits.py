"""Variable-length codes for whole numbers. Bits are held as text, which Python joins and searches quickly."""

from collections.abc import Iterable

from messages.limits import Dropped

_LONGEST_BITS = 64
_UNARY_LIMIT = 4


def zigzag(number: int) -> int:
    """0, -1, 1, -2, ... become 0, 1, 2, 3, ..."""
    return 2 * number if number >= 0 else -2 * number - 1


def unzigzag(number: int) -> int:
    return (number >> 1) ^ -(number & 1)


class BitWriter:
    def __init__(self) -> None:
        self._parts: list[str] = []

    def flag(self, value: bool) -> bool:
        self._parts.append("1" if value else "0")
        return value

    def fixed(self, number: int, bits: int) -> None:
        self._parts.append(f"{number:0{bits}b}")

    def natural(self, number: int) -> None:
        """Elias's gamma code, from 0: one bit for 0, three for 1 and 2, and so on."""
        digits = f"{number + 1:b}"
        self._parts.append("0" * (len(digits) - 1) + digits)

    def signed(self, number: int) -> None:
        self.natural(zigzag(number))

    def series(self, numbers: Iterable[int], width: int) -> None:
        """A Rice code whose width follows the recent numbers. Outliers cost their logarithm, not their size."""
        append = self._parts.append
        level = 3 << width
        for number in numbers:
            width = (level >> 2).bit_length()
            high = number >> width
            # A leading 1 keeps the low bits' zeros, and ends the unary part.
            low = bin(number & ((1 << width) - 1) | 1 << width)[2:]
            if high < _UNARY_LIMIT:
                append("0" * high + low)
            else:
                append("0" * _UNARY_LIMIT)
                self.natural(high - _UNARY_LIMIT)
                append(low[1:])
            level += number - (level >> 1)

    def to_bytes(self) -> bytes:
        text = "".join(self._parts)
        size = -(-len(text) // 8)
        return int(text.ljust(8 * size, "0") or "0", 2).to_bytes(size)


class BitReader:
    """Raises Dropped where the bits run out or a number is impossibly long."""

    def __init__(self, data: bytes) -> None:
        self._text = f"{int.from_bytes(data):0{8 * len(data)}b}" if data else ""
        self._at = 0

    def flag(self) -> bool:
        return self.fixed(1) == 1

    def fixed(self, bits: int) -> int:
        start, self._at = self._at, self._at + bits
        if self._at > len(self._text) or bits > _LONGEST_BITS:
            raise Dropped("malformed", "a number is cut short or too long")
        return int(self._text[start : self._at], 2) if bits else 0

    def natural(self) -> int:
        one = self._text.find("1", self._at, self._at + _LONGEST_BITS)
        if one < 0:
            raise Dropped("malformed", "a number is cut short or too long")
        zeros, self._at = one - self._at, one
        return self.fixed(zeros + 1) - 1

    def signed(self) -> int:
        return unzigzag(self.natural())

    def series(self, count: int, width: int) -> list[int]:
        if not 0 <= width <= _LONGEST_BITS:
            raise Dropped("malformed", "a width is out of range")
        numbers = []
        text, at, level = self._text, self._at, 3 << width
        for _ in range(count):
            width = (level >> 2).bit_length()
            one = text.find("1", at, at + _UNARY_LIMIT)
            if one >= 0 and width <= _LONGEST_BITS:
                # The 1 that ends the unary part is read with the low bits, and taken off again.
                number = int(text[one : one + 1 + width], 2) + ((one - at - 1) << width)
                at = one + 1 + width
            else:
                self._at = at + _UNARY_LIMIT
                number = (_UNARY_LIMIT + self.natural()) << width | self.fixed(width)
                at = self._at
            numbers.append(number)
            level += number - (level >> 1)
        if at > len(text):
            raise Dropped("malformed", "a series is cut short")
        self._at = at
        return numbers

    def finish(self) -> None:
        rest = len(self._text) - self._at
        if rest >= 8 or self.fixed(rest):
            raise Dropped("malformed", "there are bits after the end")
