import pytest

from messages.system import Boundary
from messages.terms import Terms, differences

LINE = Boundary(name="power:2-3", network="power", upstream="a", downstream="b")
PIPE = Boundary(name="heat:1-2", network="heat", upstream="a", downstream="b")
TERMS = Terms(
    deal="1" * 16,
    regions=2,
    times=("2026-03-10T00:00+01:00", "2026-03-10T01:00+01:00"),
    step_hours=1,
    electricity_price=(0.1, 0.2),
    gas_price=(0.04, 0.04),
    boundaries=(LINE, PIPE),
)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"deal": "2" * 16}, "another split"),
        ({"regions": 3}, "one of 3 regions"),
        ({"times": TERMS.times[:1]}, "1 steps, and the aggregator's 2"),
        ({"times": ("2026-03-11T00:00+01:00", TERMS.times[1])}, "2026-03-11T00:00+01:00 at step 0"),
        ({"step_hours": 0.25}, "steps of 0.25 h"),
        ({"electricity_price": (0.1, 0.777)}, "electricity price at step 1"),
        ({"gas_price": (0.777, 0.04)}, "gas price at step 0"),
        ({"boundaries": (LINE,)}, "lacks the boundary heat:1-2"),
        ({"boundaries": (PIPE, LINE.model_copy(update={"lossless": True}))}, "only it has the boundary power:2-3"),
    ],
)
def test_each_difference_is_named_without_the_regions_own_prices(change, words):
    region = TERMS.model_copy(update=change)
    text = "; ".join(differences(region, TERMS))
    assert region.digest != TERMS.digest
    assert words in text and "0.777" not in text


def test_spelling_and_order_are_no_difference():
    same = {"times": ("2026-03-09T23:00Z", "2026-03-10T00:00Z"), "electricity_price": (0.1 + 1e-16, 0.2)}
    region = TERMS.model_copy(update=same | {"boundaries": (PIPE, LINE)})
    assert region.digest == TERMS.digest
    assert not list(differences(region, TERMS))
