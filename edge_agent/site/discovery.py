"""Home Assistant's MQTT discovery: a sensor for each set point, and a mode and a manual power for each device."""

import hashlib
import json
import math
import re
from collections.abc import Iterable
from typing import get_args

from edge_agent.devices.device import Device
from edge_agent.equipment import Mode
from edge_agent.rolling.plan import Plan
from edge_agent.schedule import Key
from edge_agent.site.documents import as_json, grace_of, shown_series, step_of
from edge_agent.site.topics import SiteTopics

Config = dict[str, object]

_STEP_KW = 0.1
_ANY_KW = 1e6
"""For a device whose limit is a profile."""
_UNITS = {"kw": ("kW", "power"), "kwh": ("kWh", "energy_storage")}
# The broker repeats the retained set points when Home Assistant restarts, and `expire_after` then counts anew.
# Other programs that read these configs may lack Home Assistant's time functions.
_HAS_EXPIRED = "utcnow is defined and as_timestamp(value_json.expires) <= as_timestamp(utcnow())"


def config_filters(region: str) -> list[str]:
    return [_config_topic(component, region, "+") for component in ("sensor", "select", "number")]


def configs(topics: SiteTopics, plan: Plan, devices: Iterable[Device]) -> dict[str, bytes]:
    """The retained payloads, by topic."""
    node = _node(topics.region)
    shared = {
        "state_topic": topics.setpoints,
        "availability_topic": topics.availability,
        "device": {"identifiers": [node], "name": f"mries {topics.region}", "model": "mries-edge"},
    }
    expiry = {"expire_after": math.ceil((step_of(plan) + grace_of(plan)).total_seconds())}
    sensors = {"source": {"name": "plan source", "value_template": _template("value_json.source", "'none'")}}
    sensors |= {_identifier(key.kind, key.name, key.quantity): _sensor(key) for key in shown_series(plan)}
    entities: dict[tuple[str, str], Config] = {
        ("sensor", name): {**sensor, **expiry} for name, sensor in sensors.items()
    }
    for device in devices:
        commands = {"command_topic": topics.command, "qos": 1}
        entities["select", _identifier(device.kind, device.name, "mode")] = _mode(device, topics) | commands
        entities["number", _identifier(device.kind, device.name, "manual")] = _manual_power(device) | commands
    return {
        _config_topic(component, topics.region, name): as_json({"unique_id": f"{node}_{name}"} | entity | shared)
        for (component, name), entity in entities.items()
    }


def _mode(device: Device, topics: SiteTopics) -> Config:
    """Choosing manual holds the present power, which the entity keeps as an attribute."""
    kw = "{% if value == 'manual' %}, \"kw\": {{ this.attributes.get('kw') or 0 }}{% endif %}"
    return {
        "name": f"{device.name} mode",
        "options": get_args(Mode),
        "value_template": "{{ " + _control(device, "mode") + " }}",
        "json_attributes_topic": topics.setpoints,
        "json_attributes_template": '{"kw": {{ ' + _control(device, "kw") + " or 0 }} }",
        "command_template": _command(device, '"{{ value }}"' + kw),
    }


def _manual_power(device: Device) -> Config:
    """It shows the present set point. Changing it makes the device manual."""
    most_kw = device.rating_kw or _ANY_KW
    return {
        "name": f"{device.name} manual power",
        "value_template": _template(_control(device, "kw"), "None"),
        "command_template": _command(device, '"manual", "kw": {{ value }}'),
        "min": 0.0 if device.manual_mistake(-_STEP_KW) else -most_kw,
        "max": most_kw,
        "step": _STEP_KW,
        "mode": "box",
        "unit_of_measurement": "kW",
        "device_class": "power",
    }


def _control(device: Device, key: str) -> str:
    kind, name = (json.dumps(part, ensure_ascii=False) for part in (device.kind, device.name))
    return f"value_json.get('control', {{}}).get({kind}, {{}}).get({name}, {{}}).get('{key}')"


def _command(device: Device, mode: str) -> str:
    # A brace in the name must not begin an expression of the template.
    name = json.dumps(device.name).replace("{", r"\u007b")
    return f'{{"format": 1, "device": {name}, "mode": {mode} }}'


def _sensor(key: Key) -> dict[str, str]:
    what, _, suffix = key.quantity.rpartition("_")
    unit, device_class = _UNITS[suffix]
    # A JSON string is a Jinja string too. With no plan the result is None, which Home Assistant shows as unknown.
    kind, name, quantity = (json.dumps(part, ensure_ascii=False) for part in (key.kind, key.name, key.quantity))
    value = f"value_json.setpoints.get({kind}, {{}}).get({name}, {{}}).get({quantity})"
    return {
        "name": f"{key.name} {what}",
        "value_template": _template(value, "None"),
        "unit_of_measurement": unit,
        "device_class": device_class,
        "state_class": "measurement",
    }


def _template(value: str, once_expired: str) -> str:
    return "{{ " + f"{once_expired} if {_HAS_EXPIRED} else {value}" + " }}"


def _config_topic(component: str, region: str, entity: str) -> str:
    return f"homeassistant/{component}/{_node(region)}/{entity}/config"


def _node(region: str) -> str:
    return _identifier("mries", region)


def _identifier(*parts: str) -> str:
    """Home Assistant allows only letters, digits, _ and - here. A hash keeps other names apart."""
    text = "-".join(parts)
    if all(re.fullmatch(r"[A-Za-z0-9_]+", part) for part in parts):
        return text
    digest = hashlib.sha256(ascii(parts).encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '_', text)}--{digest}"
