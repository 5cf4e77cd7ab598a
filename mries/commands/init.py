"""`mries init`: start a case from a bundled example, or from a synthetic one."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from mries_common.errors import InputError


def command(
    case: Annotated[Path, typer.Argument(metavar="CASE", help="The folder to make. It must be new or empty.")],
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="house, campus (a small site) or four-districts, the default.")
    ] = None,
    regions: Annotated[int | None, typer.Option(help="Make a synthetic case of this many regions instead.")] = None,
    seed: Annotated[int | None, typer.Option(help="Which synthetic case. Default: 0.")] = None,
) -> None:
    """Copy a bundled example to a new folder, to edit."""
    from edge_agent.casefiles import write_case
    from edge_agent.casefiles.limits import MAX_REGIONS
    from edge_agent.casefiles.writing import replace_files
    from sim.examples import EXAMPLE, EXAMPLES

    _require_unused(case)
    if example is not None and example not in EXAMPLES:
        raise InputError(f"--example: there is none called {example!r}. Give {' or '.join(EXAMPLES)}")
    if example is not None and regions is not None:
        raise InputError("--example copies a case, and --regions makes one up. Give one of the two")
    if regions is None:
        if seed is not None:
            raise InputError("--seed chooses among synthetic cases. Give --regions too")
        original = EXAMPLES[example] if example else EXAMPLE
        files = (path for path in sorted(original.iterdir()) if path.suffix in (".toml", ".csv"))
        replace_files(case, {path.name: path.read_text(encoding="utf-8") for path in files})
    else:
        from sim.synthetic import synthetic_case

        if not 1 <= regions <= MAX_REGIONS:
            raise InputError(f"--regions: {regions} is out of range. Give 1 to {MAX_REGIONS}")
        write_case(synthetic_case(regions, seed or 0), case)
    folder = shlex.quote(str(case))
    print(f"Made {case}. Edit its files, then: mries check {folder} && mries run {folder}")


def _require_unused(folder: Path) -> None:
    try:
        in_use = folder.exists() and (not folder.is_dir() or any(folder.iterdir()))
    except OSError as error:
        raise InputError(f"{folder}: cannot be used ({error.strerror}). Choose another folder") from error
    if in_use:
        raise InputError(f"{folder}: already exists, and nothing was changed. Choose a new or empty folder")
