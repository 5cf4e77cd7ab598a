import numpy as np
import pytest

from cloud_broker.methods.stand_in import StandIn
from messages.penalty import forms
from messages.rounds import Order
from messages.system import Boundary, System, channels

BOUNDARIES = tuple(
    Boundary(name=f"{network}:{up}{down}", network=network, upstream=up, downstream=down)
    for network in ("heat", "power")
    for up, down in ("ab", "bc")
)
SYSTEM = System(
    name="chain",
    currency="",
    regions=("a", "b", "c"),
    boundaries=BOUNDARIES,
    times=("2026-03-10T00:00",),
    step_hours=1,
    electricity_price=(0.1,),
    gas_price=(0.0,),
)


def answer(region, agreed, target, exponent=0, due=1, known=1):
    count = len(forms(region, channels(SYSTEM.boundaries_of(region), "staged")))
    order = Order(task="relax", target=np.c_[target], stiffness=np.full((count, 1), exponent))
    return StandIn(SYSTEM, region, np.c_[agreed].astype(float), None, due, known).answer(1, order).values[:, 0].tolist()


def test_power_passes_through_while_the_net_import_the_drop_and_each_heat_pipe_stay():
    # Heat in and out; then power, reactive power and voltage, in and out.
    agreed = [70, 90, 500, 50, 1000, 200, 20, 990]
    target = [0, 300, 700, 50, 980, 300, 20, 980]
    assert answer("b", agreed, target) == pytest.approx([70, 90, 650, 50, 985, 350, 20, 975], abs=1e-3)


def test_a_source_holds_its_power_until_more_is_worth_a_premium():
    agreed = [70, 500, 50, 1000]
    assert answer("a", agreed, [70, 600, 80, 900]) == pytest.approx([70, 500, 80, 1000], abs=1e-3)
    # The premium is two typical prices, against two weights of 2^10 on the same flow.
    assert answer("a", agreed, [70, 600, 80, 900], exponent=10)[1] == pytest.approx(600 - 2000 / 2048, abs=1e-3)


def test_heat_that_is_not_yet_due_gives_way_and_more_so_if_it_is_a_guess():
    # The flow and the net import both have the weight 16, which together equal the guess's.
    assert answer("a", [70, 500, 50, 1000], [270, 500, 50, 1000], exponent=4, due=0, known=0)[0] == pytest.approx(170)
    assert answer("a", [70, 500, 50, 1000], [240, 500, 50, 1000], exponent=4, due=0)[0] == pytest.approx(80)
