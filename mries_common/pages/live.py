"""What the operator's and the owners' pages share. Such a page fetches itself again every few seconds."""

import base64
import hashlib
from pathlib import Path
from typing import Literal, NamedTuple

from mries_common.pages.environment import SHARED_TEMPLATES, inlined, render

Tone = Literal["good", "calm", "warn", "bad", "idle"]
"""`calm` is neither good nor bad, as at a first start. `bad` needs a person. `idle` is unknown or unused."""

# Read once, since an upgrade must not swap them under a service that still runs the old code.
_STYLE, _SCRIPT = inlined(SHARED_TEMPLATES / "live.css"), inlined(SHARED_TEMPLATES / "live.js")
_SCRIPT_DIGEST = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
_VERSION = hashlib.sha256((_STYLE + _SCRIPT).encode()).hexdigest()[:8]


class Visitor(NamedTuple):
    is_logged_in: bool
    is_trusted: bool
    """Logged in, or on the program's own machine."""


class Verdict(NamedTuple):
    tone: Tone
    headline: str
    detail: str


class Notice(NamedTuple):
    """Something that is wrong."""

    tone: Tone
    title: str
    meaning: str
    remedy: str
    facts: tuple[str, ...] = ()


def verdict_on(notices: list[Notice], detail: str) -> Verdict:
    """The worst notice gives the headline."""
    if not notices:
        return Verdict("good", "All is well.", detail)
    worst = in_order(notices)[0]
    return Verdict(worst.tone, worst.title, detail)


def in_order(notices: list[Notice]) -> list[Notice]:
    return sorted(notices, key=lambda notice: ("bad", "warn", "calm", "good").index(notice.tone))


def live_page(template: Path, /, **values: object) -> str:
    """The template extends live.html.j2."""
    return render(template, style=_STYLE, script=_SCRIPT, script_digest=_SCRIPT_DIGEST, version=_VERSION, **values)


def login_page(*, has_password: bool, problem: str) -> str:
    return render(
        SHARED_TEMPLATES / "login.html.j2", title="Log in", style=_STYLE, has_password=has_password, problem=problem
    )
