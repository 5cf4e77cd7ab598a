"""Owners join, change a device and leave, on Mosquitto with TLS and logins. Nothing is restarted for that."""

import shutil
import signal

import pytest

from cloud_broker.folder import load_system
from cloud_broker.service.feeding import feeding
from cloud_broker.status.health import judge
from edge_agent.casefiles import load_case, write_case
from edge_agent.enrolment.commands import enrol
from mries.deploy.membership import admit, update_regions
from mries.deploy.split import split_case
from mries.importers.region_network import import_network
from mries_common.errors import InputError
from sim.brokers.mosquitto import find_mosquitto, free_port, start_mosquitto
from sim.children import Children
from tests.builders import HEAT_PUMP, TANK, case_of, line
from tests.feeds.mocks import FeedServer
from tests.feeds.sites import feed_text
from tests.services.looping import LoopSite, SetClock
from tests.services.site import DEADLINE_S, run, small_case, until

BUSES = {"north": "2", "south": "3", "West End": "5"}


def organizers_case(*owners):
    """The load at bus 5 is south's to serve, until West End joins there."""
    return case_of(
        (0.05, 0.17, 0.11) * 5,
        {"street": (1.0, 0.5, 0.75) * 5},
        regions=[{"name": name, "bus": BUSES[name]} for name in owners],
        power_lines=[line(str(bus), str(bus + 1), r_ohm=0.1, x_ohm=0.1) for bus in range(1, 5)],
        power_loads=[{"bus": "5", "p_kw": 80, "profile": "street"}],
    )


class Campus(LoopSite):
    def __init__(self, root, port):
        self.root, self.url, self.events, self.tasks, self.boards = root, f"mqtts://localhost:{port}", [], {}, {}
        self.case, self.regions = organizers_case("north", "south"), ["north", "south"]
        split_case(self.case, root, port=port, enrol=True, timezone="UTC")
        self.system, self.clock, self.hour = load_system(root / "cloud"), SetClock(self.moment(0)), 0
        for name in self.regions:
            self.let_in(name)

    def let_in(self, name):
        (given,) = (path for path in (self.root / "regions").iterdir() if load_case(path).regions[0].name == name)
        self.equip(name, shutil.copytree(given, self.root / name), loads={"heat": 300.0}, converters=[HEAT_PUMP])
        enrol(self.root / name)
        admit(self.root, [self.root / name])

    def equip(self, name, folder=None, **hub):
        case = load_case(folder or self.root / name)
        region = type(case.regions[0]).model_validate(case.regions[0].model_dump() | hub)
        write_case(case.model_copy(update={"regions": (region,)}), self.root / name)

    async def next_plan(self, planner, ready=lambda: True):
        """The regions that took part, each of which must have the plan."""
        self.hour += 1
        now = self.clock.time = self.moment(self.hour)
        planner.reread()
        while not ready():
            await planner.listen(0.02)
        record = await planner.plan(now, 2, DEADLINE_S)
        present = [name for name in planner.site.settings.regions if name not in record.absent]
        assert record.committed, self.said
        assert all(self.boards[name].plan.run == record.run for name in present)
        return present

    def serves_the_street(self):
        return [name for name in self.tasks if self.boards[name].case.power_loads]


@pytest.mark.skipif(not find_mosquitto(), reason="mosquitto is not installed")
def test_the_others_never_miss_a_plan(tmp_path):
    campus, two, three = Campus(tmp_path, free_port()), ["north", "south"], list(BUSES)

    async def scenario(reload):
        async with campus.boards_up():
            async with campus.new_planner() as planner:
                waits = lambda: planner.status().change_waits_for  # noqa: E731
                assert await campus.next_plan(planner) == two
                update_regions(organizers_case(*three), tmp_path)
                import_network(tmp_path / "changed/south", tmp_path / "south")
                assert await campus.next_plan(planner, lambda: waits() == {"West End": "is not admitted"}) == two
                campus.let_in("West End")
                await reload()
                assert planner.status().plans_failed == 0
            # A restart in the middle of a change is no harm either.
            await campus.cut("south")
            own = load_case(tmp_path / "south")
            write_case(own.model_copy(update={"profiles": {"price": own.profiles["price"]}}), tmp_path / "south")
            campus.connect("south", restart=True)
            async with campus.new_planner() as planner:
                assert await campus.next_plan(planner) == two and campus.serves_the_street() == ["south"]
                assert waits() == {"West End": "is not online"}

                campus.connect("West End")
                while waits():
                    await planner.listen(0.02)
                (pins := campus.out("West End") / "peers.json").write_text("damaged")
                assert await campus.next_plan(planner) == two
                assert "planning with the regions as they were" in campus.said

                pins.unlink()
                assert await campus.next_plan(planner, lambda: not waits()) == three
                assert campus.serves_the_street() == ["West End"] and planner.status().latest.trigger == "members"

                campus.equip("south", storages=[TANK])
                assert await campus.next_plan(planner) == three
                assert any(key.name == "tank" for key in campus.boards["south"].plan.series)

                update_regions(organizers_case(*two), tmp_path)
                await campus.cut("West End")
                await reload()
                assert await campus.next_plan(planner) == two and planner.status().latest.absent == ("West End",)
                import_network(tmp_path / "changed/south", tmp_path / "south")
                assert await campus.next_plan(planner, lambda: not waits()) == two
                status = planner.status()
                assert campus.serves_the_street() == ["south"] and status.plans_failed == 0
                assert judge(status, campus.clock.now(), 3600).state == "ok"

    with Children() as children:
        broker = start_mosquitto(children, tmp_path / "broker/mosquitto.conf")

        async def reload():
            before = broker.last_words
            broker.process.send_signal(signal.SIGHUP)
            await until(lambda: broker.last_words != before and "Reloading config" in broker.last_words)

        run(scenario(reload))


def test_new_boundaries_keep_the_owners_hub_and_its_own_rows(tmp_path):
    campus, folder = Campus(tmp_path, 8883), tmp_path / "south"
    (folder / "case.toml").write_text("# mine\n" + (folder / "case.toml").read_text())
    (folder / "generators.csv").write_text("name,bus,max_kw\nroof,3,20\n")
    before = load_case(folder)
    update_regions(organizers_case(*BUSES), campus.root)
    assert "power_loads.csv at 5" in str(import_network(tmp_path / "changed/south", folder))
    after, given = load_case(folder), load_case(tmp_path / "changed/south")
    assert (after.regions, after.generators) == (before.regions, before.generators)
    assert (after.boundaries, after.power_lines, after.power_loads) == (given.boundaries, given.power_lines, ())
    assert (folder / "case.toml").read_text().startswith("# mine")
    with pytest.raises(InputError, match="is for the region south"):
        import_network(tmp_path / "changed/south", tmp_path / "north")


def test_health_tells_of_a_failing_feed_and_of_a_file_that_is_cut(tmp_path, broker):
    site = LoopSite(tmp_path, broker.url, small_case(), 3)
    settings, prices = (tmp_path / "cloud" / name for name in ("system.toml", "prices.csv"))

    async def scenario():
        async with site.new_planner() as planner, feeding(planner, site.out("cloud")) as status:
            await until(lambda: status().prices.feeds[0].fetched_at)
            assert planner.site.prices["electricity"][1] == 0.07125 and not status().prices.problems
            mock.fault, site.clock.time = lambda request: (503, ""), site.moment(13)
            await until(lambda: status().prices.problems)
            prices.write_text(prices.read_text()[:-10])
            assert planner.reread().prices["electricity"][-1] == 0.07125
            return " ".join(judge(status(), site.clock.now(), 3600).problems)

    with FeedServer(site.clock.now) as mock:
        settings.write_text(f"{settings.read_text()}\n{feed_text(mock, 'energy-charts')}")
        said = run(scenario())
    assert "HTTP 503" in said and "cut short" in said
