import numpy as np
import pytest

from messages.settlement.cents import apportioned, cents
from messages.settlement.meters import HubMeters, OperatorMeters
from messages.settlement.prices import PeriodPrices, SettlementSettings
from messages.settlement.rule import Owner, invoices_of, settle
from messages.tariff import Emissions, Prices, Tariff

SEEDS = range(100)


def prices_of(steps, settings=None, **prices):
    tariff = Tariff(Prices(**prices), Emissions(), ["2026-01-15T08:00"] * steps, {})
    return PeriodPrices.of(tariff, 1.0, SettlementSettings(**settings or {}))


def hub(electricity, gas=0.0, heat=0.0):
    return HubMeters(*np.broadcast_arrays(*(np.array(kw, dtype=float) for kw in (electricity, gas, heat))))


def operator_of(connection, drawn=0.0, fed=0.0, gas=0.0):
    return OperatorMeters(*np.broadcast_arrays(*(np.array(kw, dtype=float) for kw in (connection, drawn, fed, gas))))


def settled(prices, owners, operator, pumping=0.0, guaranteed=0.5):
    invoices = invoices_of(prices, [owner.meters for owner in owners.values()], operator, pumping)
    return settle(prices, owners, operator, invoices, guaranteed)


def two_hours(houses_alone=40.5):
    owners = {
        "plant": Owner(hub([100, 70], heat=[-300, -210]), 1, 0.0),
        "houses": Owner(hub([0, 0], heat=[270, 180]), 1, houses_alone),
        "shop": Owner(hub([100, 50]), 1, 24.0),
    }
    return settled(prices_of(2, electricity=0.12, gas=0.072, peak_per_kw=0.06), owners, operator_of([200, 120]))


def random_site(seed, count=None, has_loads=True):
    """Prices may be negative, hubs may feed in, and the site may lose as well as save."""
    random = np.random.default_rng(seed)
    steps, scale = random.integers(1, 30), 10.0 ** random.integers(0, 5)

    def series(low, high):
        return random.uniform(low, high, steps) * (random.random(steps) < 0.9)

    electricity, heat = series(-0.1, 0.4), series(0, 0.1)
    peak = random.choice([0, 0.1, 100]), scale * random.choice([0, 1])
    prices = PeriodPrices(random.choice([0.25, 1]), electricity, electricity / 2, series(0, 0.1), heat, heat, *peak)
    hubs = [
        HubMeters(scale * series(-1, 2), scale * series(0, 1), scale * series(-1, 1))
        for _ in range(count or random.integers(1, 9))
    ]
    drawn, fed, gas = (scale * has_loads * series(0, 1) for _ in range(3))
    connection = sum(each.electricity for each in hubs) + drawn - fed + scale * series(0, 0.05)
    operator, pumping = OperatorMeters(connection, drawn, fed, gas), scale * random.uniform(0, 0.1)
    each = abs(invoices_of(prices, hubs, operator, pumping).total) / len(hubs)
    owners = {
        f"owner {i}": Owner(meters, random.choice([1, 1, 0.01, 7]), each * random.uniform(-1, 3))
        for i, meters in enumerate(hubs)
    }
    return prices, owners, operator, pumping, random.choice([0, 0.5, 0.5, 1])


def test_the_worked_example():
    lines = {
        name: (bill.energy_amount, bill.peak, bill.common, bill.guarantee, bill.payment)
        for name, bill in two_hours().bills.items()
    }
    assert lines == {
        "plant": (-10.2, 6, 4.1, -2.25, -2.35),
        "houses": (27, 0, 4.1, 0, 31.1),
        "shop": (18, 6, 4.1, -6.45, 21.65),
    }


def test_losses_are_charged_on_all_that_is_drawn_and_exports_earn_the_export_price():
    # 11 kWh are lost of 220 drawn. In the second hour 60 of the 120 kW that are fed in leave the site.
    owners = {"works": Owner(hub([140, 56]), 1, 1e3), "roof": Owner(hub([0, -100]), 1, 1e3)}
    operator = operator_of([171, -60], drawn=[24, 0], fed=[0, 20])
    found = settled(prices_of(2, electricity=0.2, electricity_export=0.1), owners, operator, guaranteed=0)
    assert found.loss_factor == 0.05
    assert [bill.energy_amount for bill in found.bills.values()] == [196 * 0.21, -100 * 0.15]
    assert found.operator_part == pytest.approx(24 * 0.21 - 20 * 0.15)


def test_the_peak_is_split_over_the_steps_within_five_percent_of_the_highest():
    owners = {"a": Owner(hub([100, 0, 0]), 1, 1e3), "b": Owner(hub([0, 76, 94]), 1, 1e3)}
    prices = prices_of(3, electricity=0.0, peak_per_kw=2.0, peak_so_far_kw=2.0)
    found = settled(prices, owners, operator_of([100, 96, 94], drawn=[0, 20, 0]))
    assert [*(bill.peak for bill in found.bills.values()), found.operator_peak] == [100, 76, 20]


def test_while_one_cost_alone_is_missing_the_others_still_pay_no_more_than_alone():
    # The shop reaches its cost alone with no common costs, so the other two share the pipe's loss of 3.60.
    bills = two_hours(houses_alone=None).bills
    assert [(bill.payment, bill.saving) for bill in bills.values()] == [(-2.4, 2.4), (28.8, 0), (24, 0)]


def test_the_bills_add_up_to_the_invoices_to_the_cent():
    for seed in SEEDS:
        prices, owners, operator, pumping, _ = site = random_site(seed)
        found = settled(*site)
        exact = invoices_of(prices, [owner.meters for owner in owners.values()], operator, pumping).total
        assert sum(cents(bill.payment) for bill in found.bills.values()) + cents(found.operator_part) == cents(exact)


def test_nobody_loses_when_the_site_saves_and_a_loss_is_shared():
    sites_that_save = 0
    for seed in SEEDS:
        *_, guaranteed = site = random_site(seed)
        found = settled(*site)
        sites_that_save += found.site_saving > 0
        weights = np.array([owner.weight for owner in site[1].values()])
        for bill, share in zip(found.bills.values(), weights / weights.sum(), strict=True):
            assert bill.guarantee <= 0 and bill.site_saving == found.site_saving
            if found.site_saving >= 0:
                assert bill.saving >= max(guaranteed * share * found.site_saving - 0.01, 0)
            else:
                assert bill.saving == pytest.approx(share * found.site_saving, abs=0.01)
    assert 0.25 < sites_that_save / len(SEEDS) < 0.75


def test_the_owners_order_and_names_change_nothing():
    for seed in SEEDS:
        prices, owners, *rest = random_site(seed)
        names = list(owners)
        others = dict(zip(np.random.default_rng(seed).permutation(names).tolist(), reversed(names), strict=True))
        first = settled(prices, owners, *rest).bills
        second = settled(prices, {others[name]: owners[name] for name in others}, *rest).bills
        assert {name: second[others[name]] for name in names} == first


def test_a_sole_owner_pays_exactly_the_invoice():
    for seed in SEEDS:
        found = settled(*random_site(seed, count=1, has_loads=False))
        assert cents(found.bills["owner 0"].payment) == cents(found.invoices.total)


def test_spare_cents_go_to_the_largest_remainders():
    assert apportioned([10.2, -3.4, 5.45, 7.75], 20) == [10, -3, 5, 8]
    with pytest.raises(ValueError, match="cannot be rounded"):
        apportioned([1.0, 2.0], 7)
