"""Fill a template, and inline all that the page needs, so that it is one file that works offline."""

from importlib.util import find_spec
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from sim.runs import wording

TEMPLATES = Path(__file__).with_name("templates")


def render(template: str, **values: object) -> str:
    environment = Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    for words in (
        wording.money,
        wording.figure,
        wording.size,
        wording.times,
        wording.count,
        wording.percent,
        wording.sentence,
    ):
        environment.filters[words.__name__] = words
    assets = {"style": TEMPLATES / "page.css", "script": TEMPLATES / "page.js", "plotly": _plotly_js()}
    inlined = {name: Markup(path.read_text(encoding="utf-8")) for name, path in assets.items()}
    return environment.get_template(template).render(**inlined, **values)


def _plotly_js() -> Path:
    """Found without importing plotly."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs plotly. Install mries again, with its dependencies.")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
