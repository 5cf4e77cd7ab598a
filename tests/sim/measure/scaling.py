"""The same site, larger: every power is multiplied, and voltages, pressures and prices stay."""

from edge_agent.case import Case

_POWERS = ("_kw", "_kwh", "_kvar", "_kva", "max_a", "kw_per_bar", "_kw_per_hour", "start_cost")
_NOT_POWERS = ("cost_per_kwh", "peak_per_kw", "kg_per_kwh")
_RESISTANCES = ("_ohm", "_k_per_kw")


def enlarged(case, factor):
    profiles = dict(case.profiles)

    def power(value):
        if isinstance(value, str):
            profiles[f"large {value}"] = [factor * kw for kw in case.profiles[value]]
            return f"large {value}"
        return value and factor * value

    def curve(coefficients):
        return [value / factor**degree for degree, value in enumerate(coefficients)]

    def changed(key, value):
        if key == "loads":
            return {carrier: power(load) for carrier, load in value.items()}
        if key == "output":
            return {carrier: curve(coefficients) for carrier, coefficients in value.items()}
        if key.endswith("_efficiency"):
            return curve(value)
        if isinstance(value, dict):
            return {name: changed(name, item) for name, item in value.items()}
        if isinstance(value, tuple):
            return [changed("", item) for item in value]
        if key.endswith(_RESISTANCES):
            return value / factor
        return power(value) if (key == "kw" or key.endswith(_POWERS)) and not key.endswith(_NOT_POWERS) else value

    return Case.model_validate(changed("", case.model_dump(exclude={"profiles"})) | {"profiles": profiles})
