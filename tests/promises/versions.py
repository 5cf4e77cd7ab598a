"""The released source and today's, each run as real processes."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

RELEASED_COMMIT = "31eccff77bb3351b4dabedd6e6c3e55d10026795"
PATIENCE_S = 300


@dataclass(frozen=True)
class Version:
    root: Path
    cli: str
    """The module of the `mries` command."""

    def command(self, *arguments):
        return ["env", f"PYTHONPATH={self.root}", sys.executable, "-P", *map(str, arguments)]

    def python(self, *arguments, cwd=None):
        done = subprocess.run(self.command(*arguments), capture_output=True, text=True, timeout=PATIENCE_S, cwd=cwd)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def mries(self, *arguments):
        return self.python("-m", self.cli, *arguments)

    def ask(self, script, *arguments):
        """What the script prints, as JSON."""
        return json.loads(self.python("-c", script, *arguments))


TODAY = Version(Path(__file__).parents[2], "mries.cli")
