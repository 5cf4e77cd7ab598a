"""The real clerk and the real boards on a virtual clock. Their memos pass by hand, so that a test can lose them."""

import asyncio
import csv
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import partial

import pytest

from cloud_broker.folder import load_site, write_system
from cloud_broker.settlement.books import Books
from cloud_broker.settlement.clerk import Clerk
from cloud_broker.settlement.issue import Issue
from edge_agent.case import PowerLoad
from edge_agent.casefiles import load_case, write_case
from edge_agent.equipment import BOUNDARY, CONNECTION, Command, Point, Sample
from edge_agent.rolling.board import Board
from edge_agent.settlement.bookkeeper import Bookkeeper
from edge_agent.settlement.files import past_statements, payment_so_far
from edge_agent.verify import verify
from messages.envelopes import Memo
from messages.memos import Subject, pack_time
from messages.settlement.papers import AloneTerms
from messages.timeline import minute_of
from mries_common.files.atomic import unsynced
from mries_common.virtual_clock import VirtualClock
from sim.central import solve_central
from sim.participants import write_cloud
from sim.partition import partition
from tests.cloud_broker.settlement.monthly import ZONE, Truth, figures
from tests.services.site import stop


class Office:
    def __init__(self, root, truth):
        self.root, self.truth, self.clock, self.hour = root, truth, VirtualClock(truth.start), 0
        self.parts = partition(truth.case)
        write_cloud(truth.case, self.parts.system, root, ZONE)
        for name, own in self.parts.regions.items():
            write_case(own, root / name)
        self.site = load_site(root / "cloud")
        self.boards, self.tasks, self.linked, self.said, self.sent_bytes = {}, {}, set(), [], 0
        self.copies = lambda: 1
        """How often the next memo arrives."""
        self.is_read = lambda region, point: True

    def run(self, scenario):
        async def whole():
            self.start_clerk()
            for name in self.parts.regions:
                self.start_board(name)
            try:
                await scenario()
            finally:
                await stop(*self.tasks.values())
                for board in self.boards.values():
                    board.close()

        with unsynced(self.root), asyncio.Runner(loop_factory=self.clock.new_event_loop) as runner:
            runner.run(whole())

    def start_clerk(self):
        self.readers, self.on_contact = {}, []
        self.clerk = Clerk(lambda: self.site, self.root / "out", self, self.clock, self.said.append)
        self.tasks["cloud"] = asyncio.create_task(self.clerk.run())
        for name in self.linked.copy():
            self.link(name)

    def start_board(self, name):
        self.boards[name] = Board(self.root / name, self.out(name), self.clock)
        self.tasks[name] = asyncio.create_task(Bookkeeper(self.boards[name]).run())
        self.link(name)

    async def kill(self, name):
        await stop(self.tasks.pop(name))
        self.linked.discard(name)
        self.boards.pop(name, None)

    def link(self, name):
        self.linked.add(name)
        self.boards[name].memos.receive(
            Memo(subject=Subject.WELCOME, body=pack_time(self.clock.now())), partial(self._up, name)
        )
        for listener in self.on_contact:
            listener(name)

    def reaches(self, name):
        return name in self.linked

    def send(self, name, subject, body):
        if name in self.linked:
            self._carry(partial(self.boards[name].memos.readers[subject], body), body)

    def _up(self, name, memo):
        if name in self.linked:
            self._carry(partial(self.readers[memo.subject], name, memo.body), memo.body)
        return 1

    def _carry(self, deliver, body):
        self.sent_bytes += len(body)
        for _ in range(self.copies()):
            asyncio.get_running_loop().call_soon(deliver)

    async def until(self, hour):
        """The readings of that hour are not yet taken."""
        for self.hour in range(self.hour, hour):  # noqa: B020
            for name, board in self.boards.items():
                values = self.truth.readings(name, self.hour)
                if values := {point: kwh for point, kwh in values.items() if self.is_read(name, point)}:
                    board.take_sample(Sample(self.clock.now(), values))
            await self.clock.sleep(3600)
        self.hour = hour

    def out(self, name):
        return self.root / f"{name}-out"

    def issues(self):
        return [Issue.model_validate_json(p.read_text()) for p in sorted(self.root.glob("out/statements/*/site.json"))]

    def assert_billed_as_a_run(self, issue):
        expected = self.truth.bills(issue.month)
        assert {name: figures(bill) for name, bill in issue.settlement.bills.items()} == {
            name: figures(bill) for name, bill in expected.items()
        }


@pytest.fixture
def office(tmp_path):
    """The month ends after 30 hours."""
    return Office(tmp_path, Truth("2026-01-30T18:00", 60))


def test_a_month_whose_clocks_go_forward_is_billed_as_a_run_of_the_same_steps_is(tmp_path):
    office, hours = Office(tmp_path, Truth("2024-03-30T18:00", 40, peak_so_far_kw=60)), 29
    office.run(partial(office.until, hours + 1))
    (issue,) = office.issues()
    assert not issue.is_provisional and issue.issued[8:16] == "01T00:15"
    office.assert_billed_as_a_run(issue)
    assert issue.settlement.bills["shop"].energy["electricity"].drawn_kwh == office.truth.lights[:hours].sum()
    for name in office.parts.regions:
        assert past_statements(office.out(name)) == [issue.statement_of(name)]


def test_lost_and_repeated_memos_and_restarts_change_no_bill(office):
    pattern = iter([0, 2, 1, 0, 3] * 100)
    office.copies = lambda: next(pattern)

    async def scenario():
        for hour, name in ((7, "cloud"), (12, "plant"), (31, "houses"), (31, "cloud"), (32, "shop"), (32, "cloud")):
            await office.until(hour)
            await office.kill(name)
            office.start_clerk() if name == "cloud" else office.start_board(name)
        await office.until(59)

    office.run(scenario)
    office.assert_billed_as_a_run(last := office.issues()[-1])
    assert not last.is_provisional
    for name, bill in last.settlement.bills.items():
        own = past_statements(office.out(name))
        assert sum(each.bill.payment - each.billed_before for each in own) == pytest.approx(bill.payment)


def test_a_board_that_is_away_delays_nothing_and_a_correction_follows(office):
    async def scenario():
        await office.until(20)
        office.linked.remove("houses")
        await office.until(32)
        first_files.update({path: path.read_bytes() for path in office.root.glob("*out/statements/**/*.*")})
        await office.until(57)
        office.link("houses")
        await office.until(58)

    first_files = {}
    office.run(scenario)
    first, second = office.issues()
    assert (first.is_provisional, first.awaited, first.issued[8:16]) == (True, ("houses",), "01T01:00")
    # It reported six hours at its first midnight. Those of the last day are estimated.
    estimate = first.estimates["houses"]["heat"]
    assert (estimate.missing_steps, first.statement_of("shop").others_are_estimated) == (24, True)
    assert (
        estimate.missing_kwh
        == first.settlement.bills["houses"].energy["heat"].drawn_kwh - office.truth.warmth[:6].sum()
    )
    office.assert_billed_as_a_run(second)
    assert all(
        path.read_bytes() == text
        for path, text in first_files.items()
        if path.suffix != ".sqlite" and "so-far" not in path.name
    )
    with (office.out("houses") / "statements/2026-01-2.csv").open() as file:
        amounts = {row["line"]: row["amount"] for row in csv.DictReader(file)}
    due = second.settlement.bills["houses"].payment - first.settlement.bills["houses"].payment
    assert due and float(amounts["due now"]) == pytest.approx(due)
    assert "has no reading for 24 steps" in (office.out("houses") / "statements/2026-01-1.html").read_text()


def test_a_board_that_was_off_at_the_months_end_loses_no_energy(office):
    async def scenario():
        await office.until(25)
        await office.kill("shop")
        await office.until(34)
        office.start_board("shop")
        await office.until(57)

    office.run(scenario)
    _, final = office.issues()
    # Its meter's total rose in the ten hours from the last reading, of which six were in this month.
    lights = office.truth.lights
    kwh = final.settlement.bills["shop"].energy["electricity"].drawn_kwh
    assert kwh == pytest.approx(lights[:24].sum() + 0.6 * lights[24:34].sum(), abs=0.05)
    assert kwh + office.clerk.overview.so_far.settlement.bills["shop"].energy["electricity"].drawn_kwh == pytest.approx(
        lights[:54].sum(), abs=0.1
    )
    assert not final.is_provisional and final.estimates["shop"]["electricity"].spread_steps == 6


def test_without_a_meter_at_the_connection_the_hubs_sum_stands_in_and_the_month_stays_provisional(office):
    office.is_read = lambda region, point: point.kind != CONNECTION
    office.run(partial(office.until, 40))
    (issue,) = office.issues()
    office.assert_billed_as_a_run(issue)
    assert issue.is_provisional and issue.statement_of("shop").estimates["connection"].missing_steps == 30


def test_a_site_with_no_meters_gets_no_statement_and_sends_next_to_nothing(office):
    office.is_read = lambda region, point: False
    office.run(partial(office.until, 40))
    assert (office.issues(), office.said) == ([], []) and office.sent_bytes < 1000


def test_the_month_is_billed_at_the_prices_and_shares_that_it_had(office):
    async def scenario():
        await office.until(30)
        await office.kill("cloud")
        write_system(office.parts.system.during(slice(30, None)), office.root / "cloud", ZONE)
        (office.root / "cloud/settlement.toml").write_text("format = 1\n[shares]\nshop = 9\n")
        office.site = load_site(office.root / "cloud")
        office.start_clerk()
        await office.until(32)

    office.run(scenario)
    office.assert_billed_as_a_run(*office.issues())


def test_an_auditor_finds_the_cost_alone_again_and_it_knows_what_was_out_of_service(office):
    async def scenario():
        await office.until(10)
        command = Command(device="boiler", mode="out_of_service")
        office.boards["houses"].overrides.take(command, office.boards["houses"].case, office.clock.now())
        await office.until(31)

    office.run(scenario)
    (folder,) = office.out("houses").glob("statements/2026-01-alone-*")
    case, truth = load_case(folder), office.truth
    backup_price = truth.case.series("price")[10:30] / 3 + 0.08
    by_hand = 0.09 * truth.warmth[:10].sum() + backup_price @ truth.warmth[10:30]
    assert office.issues()[0].settlement.bills["houses"].alone == pytest.approx(by_hand, abs=0.01)
    assert verify(case, solve_central(case, 60).schedule).cost.total == pytest.approx(by_hand, abs=0.01)


def test_the_month_so_far_reaches_the_boards_and_the_import_can_be_fetched_at_any_time(office):
    async def scenario():
        await office.until(10)
        office.clerk.want_import()
        await office.clock.sleep(1)
        imported.extend(office.clerk.overview.import_kw[-10:-1])

    imported = []
    office.run(scenario)
    assert imported == (office.truth.pump + office.truth.lights)[:9].tolist()
    told = [payment_so_far(office.out(name)) for name in office.parts.regions]
    cost = imported[:6] @ office.truth.case.series("price")[:6] + 0.5 * max(imported[:6])
    assert sum(own.payment for own in told) == pytest.approx(cost, abs=0.005)


@pytest.mark.parametrize(
    ("text", "words"),
    [("[shares]\nshopp = 2", "a share for 'shopp', which is no region"), ("guaranteed_share = 50", "guaranteed_share")],
)
def test_a_wrong_contract_is_named_once_and_holds_the_statements_until_it_is_mended(office, text, words):
    async def scenario():
        await office.until(33)
        assert not office.issues() and len(office.said) == 1 and words in office.clerk.overview.problem
        contract.unlink()
        await office.until(36)

    (contract := office.root / "cloud/settlement.toml").write_text(f"format = 1\n{text}\n")
    office.run(scenario)
    office.assert_billed_as_a_run(*office.issues())


def test_the_ledger_of_a_later_release_is_left_alone(office):
    (office.root / "out/statements").mkdir(parents=True)
    with closing(sqlite3.connect(office.root / "out/statements/ledger.sqlite")) as ledger:
        ledger.execute("PRAGMA user_version = 2")
    office.run(partial(office.until, 2))
    assert "has format 2" in office.clerk.overview.problem


def test_an_owner_that_joins_is_billed_from_then_on_with_that_part_of_its_share(office):
    async def scenario():
        await office.until(15)
        office.site = whole
        office.link("shop")
        await office.until(31)

    whole = office.site
    office.site = replace(whole, settings=whole.settings.model_copy(update={"regions": ("plant", "houses")}))
    office.run(scenario)
    (issue,) = office.issues()
    shop = issue.settlement.bills["shop"]
    assert (shop.share, shop.energy["electricity"].drawn_kwh) == (0.2, office.truth.lights[15:30].sum())
    assert not issue.is_provisional


def test_a_yearly_peak_is_billed_once_and_the_operator_pays_for_its_own_loads(tmp_path):
    truth = Truth("2026-01-31T12:00", 14, peak_period="year", peak_so_far_kw=100)
    truth.case = truth.case.model_copy(update={"power_loads": (PowerLoad(p_kw=10),)})
    truth.street_kw = 10
    office = Office(tmp_path, truth)
    office.run(partial(office.until, 14))
    (issue,) = office.issues()
    highest_kw = (truth.pump + truth.lights)[:12].max() + 10
    office.assert_billed_as_a_run(issue)
    assert issue.settlement.invoices.peak == 0.5 * (highest_kw - 100)
    assert issue.settlement.operator_energy == pytest.approx(10 * truth.case.series("price")[:12].sum(), abs=0.005)
    books = Books(tmp_path / "out/statements", office.site)
    with closing(books.ledger):
        books.follow(office.site, minute_of(truth.at(14)))
        assert books.draft("2026-02").period.prices.peak_so_far_kw == highest_kw


def test_a_load_with_no_meter_takes_the_old_day_of_its_folder_and_the_statement_says_so(office):
    shop = office.parts.regions["shop"]
    old_day = {
        "times": ("2025-06-02T00:00", "2025-06-02T01:00"),
        "profiles": dict.fromkeys(shop.profiles, (50.0, 50.0)),
    }
    write_case(shop.model_copy(update=old_day), office.root / "shop")
    office.is_read = lambda region, point: (region, point.kind) != ("shop", "load")
    office.run(partial(office.until, 31))
    by_hand = 50 * office.truth.case.series("price")[:30].sum() + 0.5 * 50
    assert office.issues()[0].settlement.bills["shop"].alone == pytest.approx(by_hand, abs=0.005)
    assert (
        "electricity load has no reading for 30 steps" in (office.out("shop") / "statements/2026-01-1.csv").read_text()
    )


def change_boiler(office, hour, *, is_removed):
    """The houses burn 10 kW of gas while they have their boiler. Gives the month's final statements."""
    whole, readings, gas = office.parts.regions["houses"], office.truth.readings, Point(BOUNDARY, "gas", "drawn_kwh")
    bare = whole.model_copy(update={"regions": (whole.regions[0].model_copy(update={"converters": ()}),)})
    office.truth.readings = lambda name, at: readings(name, at) | ({gas: 10.0 * at} if name == "houses" else {})
    office.is_read = lambda region, point: point != gas or (office.hour < hour) == is_removed

    async def scenario():
        await office.until(hour)
        await office.kill("houses")
        write_case(bare if is_removed else whole, office.root / "houses")
        office.start_board("houses")
        await office.until(32)

    write_case(whole if is_removed else bare, office.root / "houses")
    office.run(scenario)
    (issue,) = office.issues()
    assert not issue.is_provisional
    return issue


def test_gas_that_was_burnt_before_the_boiler_was_removed_is_billed(office):
    issue = change_boiler(office, 15, is_removed=True)
    assert issue.settlement.bills["houses"].energy["gas"].drawn_kwh == 140 and not issue.estimates["houses"]


def test_no_gas_is_estimated_for_the_days_before_a_hub_had_a_boiler(office):
    # The board last said that it had no gas meter at its first midnight, after six hours.
    assert change_boiler(office, 7, is_removed=False).settlement.bills["houses"].energy["gas"].drawn_kwh == 240


@pytest.mark.parametrize("fault", ["a dead meter", "no cost alone"])
def test_a_board_that_keeps_reconnecting_does_not_hold_up_the_statements(office, monkeypatch, fault):
    reply_to = Bookkeeper._reply_to

    async def all_but_the_claim(self, paper, worker):
        if not (self._board.region == "houses" and isinstance(paper, AloneTerms)):
            await reply_to(self, paper, worker)

    async def scenario():
        for hour in range(29, 38):
            await office.until(hour)
            office.link("houses")

    if fault == "a dead meter":
        office.is_read = lambda region, point: point.name != "gas"
    else:
        monkeypatch.setattr(Bookkeeper, "_reply_to", all_but_the_claim)
    office.run(scenario)
    assert [issue.awaited for issue in office.issues()] == [("houses",)]


def test_an_old_row_of_prices_still_stands_in_for_the_month_after_a_new_tariff_has_replaced_it(office):
    def file_tariff(time, price):
        (office.root / "cloud/prices.csv").write_text(f"time,electricity,gas\n{time},{price},0.072\n")
        office.site = load_site(office.root / "cloud")

    async def scenario():
        await office.until(30)
        file_tariff("2026-02-01T00:00", 0.3)
        await office.until(31)

    file_tariff("2025-06-02T00:00", 0.1)
    office.run(scenario)
    (issue,) = office.issues()
    energy = issue.settlement.bills["shop"].energy["electricity"]
    assert energy.amount == pytest.approx(0.1 * office.truth.lights[:30].sum())
    assert not issue.is_provisional, "a flat price is no estimate"


def test_a_month_with_missing_prices_is_provisional_until_they_are_filed(office):
    async def scenario():
        await office.until(31)
        office.site = whole
        await office.until(33)

    whole = office.site
    write_system(office.parts.system.during(slice(0, 26)), office.root / "cloud", ZONE)
    office.site = load_site(office.root / "cloud")
    office.run(scenario)
    assert [(each.is_provisional, each.estimated_price_steps) for each in office.issues()] == [(True, 4), (False, 0)]
    office.assert_billed_as_a_run(office.issues()[1])
