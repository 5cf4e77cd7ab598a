"""Serve pages and tables that lie on the disk."""

import re
from http import HTTPStatus
from pathlib import Path

from mries_common.http.exchange import HTML, Reply

_NAME = r"[A-Za-z0-9_-][A-Za-z0-9_.-]{0,199}"


def stored_document(root: Path, patterns: tuple[str, ...], path: str) -> Reply | None:
    """The HTML or CSV file at `path` below `root`, if the path fits a pattern. A * in that is one plain name."""
    allowed = "|".join(re.escape(pattern).replace(r"\*", _NAME) for pattern in patterns)
    if not re.fullmatch(rf"/({allowed})\.(html|csv)", path):
        return None
    try:
        content = (root / path.removeprefix("/")).read_bytes()
    except OSError:
        return None
    if path.endswith(".html"):
        return Reply(HTTPStatus.OK, HTML, content)
    saved_as = ("Content-Disposition", f'attachment; filename="{"-".join(path.split("/")[1:])}"')
    return Reply(HTTPStatus.OK, "text/csv; charset=utf-8", content, (saved_as,))
