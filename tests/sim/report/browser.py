"""Load a page in headless Chromium, and see what it drew, logged and asked for."""

import json
import os
import re
import shutil
import subprocess
from typing import NamedTuple

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --virtual-time-budget=20000 --window-size=1360,900"
)


class Visit(NamedTuple):
    dom: str
    """The document as drawn, without its scripts."""
    console: list[str]
    requests: list[str]


def visit(page, scratch):
    log = scratch / "network.json"
    flags = [
        *QUIET.split(),
        f"--user-data-dir={scratch / 'profile'}",
        f"--log-net-log={log}",
        "--enable-logging=stderr",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    done = subprocess.run(
        [CHROMIUM, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=300, check=True
    )
    # The log's last line may be cut short, so it is read event by event.
    events = [json.loads(line.rstrip("],")) for line in log.read_text().splitlines() if '"initiator"' in line]
    # The browser's own requests have no origin; those of a local page have the origin "null" or "file://".
    requests = [event["params"]["url"] for event in events if event["params"]["initiator"] != "not an origin"]
    console = [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
    return Visit(re.sub(r"<script.*?</script>", "", done.stdout, flags=re.DOTALL), console, requests)


_LOOK_FOR_CUTS = """<script>
document.querySelectorAll("details").forEach((section) => { section.open = true; });
setTimeout(() => {
  const cut = [];
  for (const part of document.querySelectorAll("body *")) {
    const box = part.getBoundingClientRect(), drawing = part.ownerSVGElement;
    if (!box.width || part.closest("#js-plotly-tester") || (drawing && part.tagName != "text")) continue;
    const frame = (drawing && !part.closest(".networks") ? drawing : document.documentElement).getBoundingClientRect();
    const overflows = !part.closest(".chart, svg") && part.clientWidth && part.scrollWidth > part.clientWidth + 1;
    if (overflows || box.right > frame.right + 1 || box.left < frame.left - 1) {
      cut.push(part.tagName + " " + part.textContent.slice(0, 40));
    }
  }
  console.log("cut off at " + innerWidth + ": " + JSON.stringify(cut) + " end");
}, 15000);
</script>"""


def cut_off(page, width, scratch):
    """What sticks out of the window, its box or its chart, with every section open. A frame sets the width."""
    text = re.sub(r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", page.read_text(), count=1)
    (scratch / "inner.html").write_text(text + "<style>html { scrollbar-width: none; }</style>" + _LOOK_FOR_CUTS)
    (scratch / "outer.html").write_text(f'<iframe src="inner.html" width="{width}" height="800"></iframe>')
    (found,) = re.findall(rf"cut off at {width}: (.*) end", "\n".join(visit(scratch / "outer.html", scratch).console))
    return json.loads(found)
