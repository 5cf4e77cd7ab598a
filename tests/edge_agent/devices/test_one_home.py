"""No code outside edge_agent/devices names a kind of device. Its prose may."""

import ast
import re
from pathlib import Path

import pytest

from edge_agent.case import DEVICE_KINDS, DEVICE_LISTS

ROOT = Path(__file__).parents[3]
PACKAGES = ("mries_common", "messages", "edge_agent", "cloud_broker", "sim", "mries")
EXCEPTIONS = {
    "edge_agent/case.py": "registers the kinds",
    "sim/districts.py": "makes up example cases",
    "sim/synthetic.py": "makes up example cases",
    "mries/importers/pandapower.py": "reads pandapower's own table called storage",
}
# A network and a plan have a source too, so these words count only beside a hub or a device's quantity.
AMBIGUOUS = {"source", "sources"}
WORDS = {*DEVICE_KINDS, *DEVICE_LISTS}
CLASSES = {kind.__name__ for kind in DEVICE_KINDS.values()}
MODULES = tuple({kind.__module__ for kind in DEVICE_KINDS.values()})
SERIES = {(name, quantity) for name, kind in DEVICE_KINDS.items() for quantity in kind.decisions}


def names_a_kind(node):
    parts = list(ast.iter_child_nodes(node))
    texts = {part.value for part in parts if isinstance(part, ast.Constant)}
    match node:
        case ast.ImportFrom(module=module, names=names) if module and module.startswith("edge_agent"):
            return any(f"{module}.{n.name}".startswith(MODULES) or n.name in CLASSES for n in names) and (
                module.startswith(("edge_agent.case", "edge_agent.devices"))
            )
        case ast.Import(names=names):
            return any(name.name.startswith(MODULES) for name in names)
        case ast.Attribute(attr=field, value=owner) if field in DEVICE_LISTS:
            return field not in AMBIGUOUS or bool(re.search("region|hub", ast.unparse(owner)))
        case ast.Compare() if any(ast.unparse(part).endswith("kind") for part in parts):
            return bool(texts & WORDS)
    return bool(texts & WORDS) and (bool(texts & (WORDS - AMBIGUOUS)) or any(set(pair) <= texts for pair in SERIES))


def lines_that_name_a_kind(text):
    return sorted({getattr(node, "lineno", 0) for node in ast.walk(ast.parse(text)) if names_a_kind(node)})


def test_only_the_exceptions_name_a_kind():
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    found = {
        path.relative_to(ROOT).as_posix(): lines
        for path in paths
        if not path.is_relative_to(ROOT / "edge_agent/devices")
        and (lines := lines_that_name_a_kind(path.read_text(encoding="utf-8")))
    }
    assert found.keys() == EXCEPTIONS.keys(), found


@pytest.mark.parametrize(
    "code",
    [
        "from edge_agent.case import Storage",
        "from edge_agent.devices.terminal import Terminal",
        "from edge_agent.devices import converter",
        "import edge_agent.devices.storage",
        "x.converters",
        "case.regions[0].sources",
        "getattr(x, 'sinks')",
        "key.kind == 'source'",
        "Key(region, 'source', name, 'output_kw')",
        "{'storage': 1}",
    ],
)
def test_each_way_to_name_one_is_found(code):
    assert lines_that_name_a_kind(code) == [1]
