"""board.toml and the templates."""

import re
import struct
from pathlib import Path

import pytest
from sunspec2 import device as sunspec2

from edge_agent.drivers import settings
from edge_agent.drivers.fleet import Fleet
from edge_agent.drivers.ports import Ports
from edge_agent.drivers.settings import TEMPLATES, load_settings
from edge_agent.drivers.sunspec import POINTS
from messages.mqtt.address import parse_broker
from mries_common.errors import InputError
from mries_common.tables.toml import read_toml
from tests.edge_agent.drivers.rig import Registers

MANUAL = (Path(__file__).parents[3] / "docs/reference/devices.md").read_text(encoding="utf-8")
AT = '[[modbus]]\nhost = "127.0.0.1"\n'
BATTERY = AT + 'device = "battery"\n'
TOPIC = '[[mqtt]]\nmeter = "load"\nread.kw.topic = "a"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format = 2", "Upgrade mries"),
        ("[[modbsu]]", "modbsu"),
        (BATTERY + 'template = "sunspec-batery"', "Did you mean 'sunspec-battery'"),
        (BATTERY + 'template = "shelly-pro-3em"', r"a \[modbus\] table"),
        (BATTERY + 'template = "mine.toml"', "mine.toml"),
        (BATTERY, "give a template"),
        (AT + "read.kw.address = 1", "either device or meter"),
        (BATTERY + "read.kw = { address = 1, scale = 0 }", "scale cannot be 0"),
        (BATTERY + "read.kw = { adress = 1 }", r"no\. 1 \(battery\): read.kw.0.adress"),
        (BATTERY + "read.kw = { sunspec = '701.w' }", "Did you mean 701.W"),
        (BATTERY + "read.soc.address = 1", "no soc to read. It has kw, level_kwh, level_percent"),
        (BATTERY + "write.set.address = 1", "would never end"),
        (BATTERY + "timer_s = 9\nwrite.set = { address = 1, value = 3 }", 'value = "kw"'),
        (BATTERY + "write.set.address = 1\nwrite.release.address = 1", "needs a number"),
        (BATTERY + "timer_s = 9\nwrite.set = { address = 1, table = 'input' }", "cannot be written"),
        (BATTERY + "read.level_kwh.address = 1\n" + BATTERY + "read.level_percent.address = 2", "level_kwh already"),
        (AT + 'meter = "load"\ncarrier = "steam"\nread.kw.address = 1', "no load of 'steam'"),
        (TOPIC.replace('"a"', '"a/#"') + 'broker = "mqtt://127.0.0.1:1"', "one topic"),
        (TOPIC + 'broker = "mqtt://localhost:2"', "is the shared broker"),
        (TOPIC + 'broker = "mqtt://me:secret@127.0.0.1:1"', "must not hold a login"),
    ],
)
def test_a_mistake_is_refused_at_the_start_with_its_remedy(rig, text, words):
    rig.configure(text)
    with pytest.raises(InputError, match=words):
        Fleet(rig.station, rig.folder, rig.out, Ports(rig.clock, shared=parse_broker("mqtt://127.0.0.1:2")))


def test_a_template_of_ones_own_is_changed_key_by_key(rig):
    template = "format = 1\n[modbus]\nunit = 7\nread.kw = { address = 4, type = 'int32' }\nread.fed_kwh.address = 8"
    (rig.folder / "mine.toml").write_text(template)
    rig.configure(AT + 'meter = "connection"\ntemplate = "mine.toml"\nread.kw.scale = 2\nread.fed_kwh = false')
    (entry,) = load_settings(rig.folder).entries
    assert (entry.unit, list(entry.read)) == (7, ["kw"])
    assert (entry.read["kw"][0].address, entry.read["kw"][0].type, entry.read["kw"][0].scale) == (4, "int32", 2)


@pytest.mark.parametrize("path", sorted(TEMPLATES.glob("*.toml")), ids=lambda path: path.stem)
def test_each_template_loads_names_its_source_and_is_in_the_manual_with_its_timer(rig, path):
    head = BATTERY if "modbus" in read_toml(path) else '[[mqtt]]\nmeter = "load"\nbroker = "mqtt://127.0.0.1:1"\n'
    rig.configure(f'{head}template = "{path.stem}"')
    (entry,) = load_settings(rig.folder).entries
    assert entry.source
    assert (f"{entry.timer_s:g} s" if entry.write else "only read") in re.search(rf"\| `{path.stem}` .*", MANUAL)[0]


def test_the_manual_has_every_key():
    models = (settings.ModbusEntry, settings.MqttEntry, settings.RegisterInput, settings.RegisterOutput)
    keys = {key for model in (*models, settings.TopicInput, settings.TopicOutput) for key in model.model_fields}
    assert keys - set(re.findall(r"`(\w+)[`.]", MANUAL)) == set()


def test_the_sunspec_points_lie_where_pysunspec2_has_them():
    for name, point in POINTS.items():
        group, layout, offset = sunspec2.get_model_def(point.model)["group"], {}, 0
        repeats = [(f"{n}.", group["groups"][0]["points"]) for n in range(1, 7)] if point.model == 160 else []
        for prefix, points in [("", group["points"]), *repeats]:
            for each in points:
                layout[prefix + each["name"]], offset = (offset, each), offset + each["size"]
        offset, known = layout[name.partition(".")[2]]
        known_type = re.sub("enum|bitfield", "uint", known["type"])
        assert (offset, known_type, layout[known["sf"]][0] if "sf" in known else None) == point[1:], name


def floats(address, value, low_word_first=False):
    words = struct.unpack(">HH", struct.pack(">f", value))
    return dict(enumerate(words[::-1] if low_word_first else words, address))


def chain(base, *models):
    """Each model as its number, its length and its registers by offset."""
    words = [0x5375, 0x6E53]
    for number, length, registers in models:
        words += [number, length, *(registers.get(offset, 0) for offset in range(2, length + 2))]
    return dict(enumerate(words, base))


def read_and_written(rig, words, entry, **order):
    async def scenario():
        async with Registers(words).served() as device:
            rig.configure(f"[[modbus]]\n{device.place}{entry}")
            async with rig.drivers(*order):
                rig.station.order(**order)
                await rig.clock.sleep(1)
                assert not rig.station.alarms.texts
                return list(rig.station.latest.values()), list(device.writes)

    return rig.run(scenario)


def test_a_kostal_gets_the_words_that_evcc_sends_it(rig):
    """evcc's issue 26511 has a trace of -100 W."""
    words = {582: 1500} | floats(210, 80, low_word_first=True) | floats(1034, 0)
    entry = 'device = "battery"\ntemplate = "kostal-plenticore-battery"'
    assert read_and_written(rig, words, entry, battery=0.1) == ([0, 1.5, 8], [(16, 1034, [0x0000, 0xC2C8])])


def test_a_fronius_discharges_as_in_the_sixth_example_of_its_manual(rig):
    words = chain(40000, (160, 88, {61: 0, 81: 1200}), (124, 24, {2: 3300, 8: 4000, 17: 1, 22: 0xFFFE, 25: 0xFFFE}))
    values, writes = read_and_written(
        rig, words, 'device = "battery"\ntemplate = "fronius-gen24-battery"', battery=-1.65
    )
    assert values == pytest.approx([0, 1.2, 4])
    assert writes == [(16, 40107, [60]), (16, 40104, [5000, 2**16 - 5000]), (16, 40097, [3])]


@pytest.mark.parametrize("base", [0, 50000])
def test_the_second_meter_is_found_behind_an_unknown_model_at_any_base_with_no_end_marker(rig, base):
    meters = [(213, 124, floats(28, kw) | floats(60, float("nan")) | floats(68, 7000)) for kw in (1, -2500)]
    entry = 'meter = "load"\ntemplate = "sunspec-meter"\ninstance = 2\ninvert = "kw"'
    assert read_and_written(rig, chain(base, (64001, 3, {}), *meters), entry) == ([2.5, 7], [])


def test_phases_add_up_and_single_writes_and_a_counter_go_out_as_asked(rig):
    entry = """device = "battery"
    timer_s = 30
    write_function = 6
    read.kw = [{ address = 0, type = "int16", scale = 0.1 }, { address = 1, type = "int16", scale = 0.1 }]
    write.set = [{ address = 2, type = "int16", read_back = false }, { address = 3, value = "counter" }]"""
    written = [(6, 2, [0xFFFF]), (6, 3, [1])]
    assert read_and_written(rig, {0: 5, 1: 2**16 - 15, 2: 0, 3: 0}, entry, battery=-1) == ([0, 1], written)
