"""The Jinja environment of every page. It escapes each value that is not `Markup` already."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from pickle import UnpicklingError

from jinja2 import Environment, FileSystemBytecodeCache, FileSystemLoader, StrictUndefined
from jinja2.bccache import Bucket
from markupsafe import Markup

from mries_common.pages import words
from mries_common.pages.cell import Cell

SHARED_TEMPLATES = Path(__file__).with_name("templates")
_FILTERS = (
    words.clause,
    words.count,
    words.duration,
    words.figure,
    words.horizon,
    words.money,
    words.month,
    words.percent,
    words.rounded,
    words.sentence,
    words.size,
    words.stalled_unit,
    words.times,
    words.utc_minute,
)


class _CompiledTemplates(FileSystemBytecodeCache):
    """Compiling takes longer than all the rest of a page. As with Python's own cache, failing to use it is no error."""

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


def render(template: Path, /, **values: object) -> str:
    """The template may extend, include and import those in its own folder and the shared ones, by file name."""
    return _for_folder(template.parent).get_template(template.name).render(**values)


def call_macro(template: str, macro: str, /, *arguments: object, **options: object) -> Markup:
    """What a macro of a shared template gives, to be passed to a page as a value."""
    return Markup(getattr(_environment().get_template(template).module, macro)(*arguments, **options))


def inlined(path: Path) -> Markup:
    """A style sheet or script, unescaped. Only for files that ship with a package, never for a user's."""
    return Markup(path.read_text(encoding="utf-8"))


@cache
def _for_folder(folder: Path) -> Environment:
    return _environment().overlay(loader=FileSystemLoader([folder, SHARED_TEMPLATES]))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(SHARED_TEMPLATES),
        autoescape=True,
        extensions=["jinja2.ext.do"],
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        # An upgrade must not swap the templates under a service that still runs the old code.
        auto_reload=False,
        bytecode_cache=_CompiledTemplates(str(Path(__file__).with_name("__pycache__"))),
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {word.__name__: word for word in _FILTERS}
    environment.globals |= {"Cell": Cell, "base_style": inlined(SHARED_TEMPLATES / "base.css")}
    return environment
