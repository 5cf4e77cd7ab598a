"""The bundled example case."""

from pathlib import Path

EXAMPLE = Path(__file__).parent / "four-districts"
