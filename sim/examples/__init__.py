"""The bundled example cases."""

from pathlib import Path

EXAMPLES = {name: Path(__file__).parent / name for name in ("four-districts", "campus", "house")}
EXAMPLE = EXAMPLES["four-districts"]
"""The one that is meant where no case is named."""
