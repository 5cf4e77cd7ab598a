"""The operator's and the owners' pages in Chromium, against the real services. Each test leaves the site running."""

import json
import re
from datetime import timedelta

from benchmarks.page_site import CLOUD, ZONE
from edge_agent.equipment import LOAD, Point
from tests.pages.tab import BOILER, FLATS


def published(site, region, kind, name):
    return site.sites.set_points[region]["control"][kind][name]


def command(tab, name, mode, until, kw=None):
    card = tab.device(name)
    if not card.get_by_role("button", name="Apply").is_visible():
        card.locator("summary").click()
    card.get_by_label("What").select_option(mode)
    if kw is not None:
        card.get_by_label("Power").fill(str(kw))
    card.get_by_label("How long").select_option("time" if "T" in until else until)
    if "T" in until:
        card.get_by_label("Ends").fill(until)
    card.get_by_role("button", name="Apply").click()
    return card


def test_a_first_start_is_calm_and_names_who_is_awaited(started):
    (owner_tone, owner), (operator_tone, operator) = started[1]["school"], started[1][CLOUD]
    assert (owner_tone, operator_tone) == ("calm", "calm")
    assert "follows no plan" in owner and f"{FLATS} awaited" in operator and "pool online" in operator


def test_an_owner_sees_what_happens_now_what_comes_next_and_why(site, visit):
    tab = visit("school")
    site.until(lambda: tab.shows("All is well."))
    text = tab.look("normal-owner")
    assert f"{site.clock.now().astimezone(ZONE):%b, %H}:" in text and re.search("follows .*the joint plan of", text)
    pump_kw = published(site, "school", "converter", "heat_pump")["kw"]
    assert f"{pump_kw:.0f} kW input" in tab.device("heat_pump").inner_text()
    assert re.search(r"\d+ % full", tab.device("battery").inner_text())
    load_kw = site.plant.read("school").values[Point(LOAD, "heat", "kw")]
    assert f"load {load_kw:.0f}" in tab.text("#flows") and "heat_pump runs at" in tab.text("#coming")


def test_both_pages_draw_each_price_at_its_own_hour(site, visit):
    site.next_step()
    step = site.plant.step + 2
    hour, price = site.plant.case.times[step][11:16], site.plant.case.tariff.electricity_price[step]
    for name, series in (("school", "price"), (CLOUD, "published")):
        tab = visit(name)
        tab.page.get_by_role("img", name="Electricity price").focus()
        for _ in range(2):
            tab.page.keyboard.press("ArrowRight")
        assert tab.text(".readout:not(:empty)").endswith(f"{hour}: {series} {price:g}")


def test_the_operator_sees_the_import_the_next_plan_and_the_history_but_no_device(site, visit):
    tab = visit(CLOUD)
    site.until(lambda: tab.shows("All is well.") and tab.shows("Metered:"))
    text = tab.look("normal-operator")
    planned_kw = json.loads((site.out(CLOUD) / "chronicle.json").read_text())["planned"]
    assert f"{abs(planned_kw[str(int(site.plant.now.timestamp()) // 60)][0]):.0f}" in text and "Next plan By" in text
    assert "as the aggregator started" in tab.page.locator("#history").text_content()
    devices = {device.name for region in site.plant.case.regions for device in region.devices}
    assert not [
        name for name in devices if re.search(rf"\b{re.escape(name)}\b", tab.page.locator("main").text_content())
    ]


def test_no_command_is_taken_without_a_login(site, visit):
    tab = visit("pool")
    form = "new URLSearchParams({device: 'chp', mode: 'out_of_service', until: '1'})"
    post = f"fetch('/command', {{method: 'POST', body: {form}}})"
    assert not tab.page.locator("form").count() and tab.page.evaluate(f"{post}.then(reply => reply.status)") == 403
    tab.page.goto(site.url("pool") + "login")
    tab.page.get_by_label("Password").fill("a wrong one")
    tab.page.keyboard.press("Enter")
    tab.wait_for("That password is wrong.")
    tab.look("login")
    tab.page.goto(site.url("pool"))
    tab.log_in()
    # The same browser, logged in, is led to a page on another port of the same host.
    other = tab.page.context.new_page()
    other.goto(site.url(CLOUD) + "health")
    fields = "<input name=device value=chp><input name=mode value=out_of_service><input name=until value=1>"
    other.evaluate(
        "html => document.body.innerHTML = html", f"<form method=post action={site.url('pool')}command>{fields}<button>"
    )
    with other.expect_response("**/command") as answered:
        other.locator("form button").click()
    assert answered.value.status == 403
    tab.page.get_by_role("button", name="Log out").click()
    tab.wait_for("Log in")
    assert tab.page.evaluate(f"{post}.then(reply => reply.status)") == 403
    assert published(site, "pool", "converter", "chp")["mode"] == "auto" and not tab.shows("chp is out")


def test_a_command_shows_at_once_reaches_the_plant_and_is_logged(site, visit):
    tab = visit(FLATS)
    tab.log_in()
    card = command(tab, BOILER, "manual", "1", kw=9999)
    tab.wait_for("Nothing was changed")
    assert "give 0 to 150 kW" in card.locator("output").inner_text()
    # An update leaves the form as it was typed.
    assert tab.shows("Apply") and card.get_by_label("Power").input_value() == "9999"
    tab.look("refused-command")
    end = (site.clock.now() + timedelta(days=1)).astimezone(ZONE).replace(hour=6, minute=30)
    command(tab, BOILER, "manual", f"{end:%Y-%m-%dT%H:%M}", kw=40)
    tab.wait_for(f"Your command holds for {BOILER}.")
    assert "40 kW input" in card.inner_text() and not card.locator("output").inner_text()
    assert f"{BOILER} is set to 40 kW by hand until tomorrow 06:30." in tab.text("#log")
    site.until(lambda: site.plant.machines[FLATS]["converter", BOILER].kw == 40)
    tab.look("command")
    card.get_by_role("button", name="Back to automatic").click()
    tab.wait_for("is set to automatic", "#log")
    site.until(lambda: published(site, FLATS, "converter", BOILER)["mode"] == "auto")


def test_a_device_is_taken_out_of_service_with_the_keyboard_alone(site, visit):
    tab = visit("school")
    tab.log_in()

    def press(label):
        for _ in range(30):
            tab.page.keyboard.press("Shift+Tab" if label.startswith("Back") else "Tab")
            if tab.page.evaluate("document.activeElement.textContent") == label:
                return tab.page.keyboard.press("Enter")
        raise AssertionError(f"the keyboard does not reach {label}")

    press("Change battery")
    press("Apply")
    tab.wait_for("Is out of service until")
    site.until(lambda: published(site, "school", "storage", "battery")["mode"] == "out_of_service")
    press("Back to automatic")
    tab.wait_for("battery is set to automatic")


def test_an_owner_switches_from_watching_to_controlling_and_back(site, visit):
    settings = site.folder("school") / "board.toml"
    settings.write_text(
        f'format = 1\n[[mqtt]]\ndevice = "heat_pump"\nbroker = "{site.site_broker}"\n'
        'read.kw = { topic = "pump/kw" }\n'
        'write.set = { topic = "pump/set" }\nwrite.release = { topic = "pump/mode", payload = "auto", value = 0 }\n'
    )
    site.stop("school")
    site.start("school")
    tab, chosen = visit("school"), site.out("school") / "controlled.json"
    tab.log_in()
    site.until(lambda: tab.shows("It only watches heat_pump."))
    card = tab.device("heat_pump")
    card.locator("summary").click()
    tab.look("watched")
    tab.page.once(
        "dialog", lambda question: question.accept() if "no timer" in question.message else question.dismiss()
    )
    card.get_by_role("button", name="Let mries control it").click()
    tab.wait_for("heat_pump is now controlled by mries", "#log")
    assert "only watched" not in card.inner_text() and json.loads(chosen.read_text())["devices"] == ["heat_pump"]
    card.locator("summary").click()
    card.get_by_role("button", name="Only watch it").click()
    tab.wait_for("It only watches heat_pump.")
    assert json.loads(chosen.read_text())["devices"] == []
    settings.unlink()
    site.until(lambda: not tab.shows("only watches"))


def test_a_shortfall_is_explained_to_its_owner_in_figures_and_to_the_operator_in_kind(site, visit):
    owner, operator, load = visit("pool"), visit(CLOUD), Point(LOAD, "heat", "kw")
    site.plant.misread["pool"][load] = 1500.0
    site.until(lambda: owner.shows("hub is short of") and operator.shows("pool reports: a load"))
    assert (owner.tone, operator.tone) == ("bad", "bad")
    text = owner.look("shortfall-owner")
    assert "What to do: Put back any device" in text and re.search(r"missing [\d,]{3,}", owner.text("#flows"))
    assert "Tell its owner" in (text := operator.look("shortfall-operator")) and "short of" not in text
    del site.plant.misread["pool"][load]
    site.until(lambda: not owner.shows("hub is short of"))


def test_a_board_that_is_away_is_explained_and_its_own_tab_says_that_it_is_stale(site, visit):
    owner, operator = visit(FLATS), visit(CLOUD)
    owner.log_in()
    site.stop(FLATS)
    # Nothing prompts the tabs here.
    operator.wait_for(f"{FLATS} is away.")
    owner.wait_for("Out of date")
    text = operator.look("away-operator")
    assert "Its link ended just now." in text and "plans for itself inside its band" in text
    owner.look("stale-owner")
    site.start(FLATS)
    owner.page.locator("#stale").wait_for(state="hidden")
    assert "Log out" in owner.text()
    site.until(lambda: operator.shows(f"{FLATS} connected.", "#history") and not operator.shows("is away"))


def test_a_closed_month_has_its_statements_on_both_pages(site, visit):
    owner, operator = visit("pool"), visit(CLOUD)
    while site.plant.now.astimezone(ZONE).month == 4:
        site.next_step()
    site.tick(900)
    site.until(lambda: owner.shows("in April 2026", "#bills") and operator.shows("in April 2026", "#month"))
    payment = json.loads((site.out("pool") / "statements/2026-04-1.json").read_text())["bill"]
    amount = sum(line["amount"] for line in payment["energy"].values())
    amount += payment["peak"] + payment["common"] + payment["guarantee"]
    assert f"you {'receive' if amount < 0 else 'pay'} {abs(amount):,.2f} EUR" in owner.look("month-owner")
    operator.look("month-operator")
    for tab, link in ((owner, "Statement"), (operator, FLATS)):
        tab.page.get_by_role("link", name=link, exact=True).click()
        tab.wait_for("guarantee")
    for path in ("ledger.sqlite", "2026-04-1/../../password.json", "2026-04-1/owners/..%2Fsite.html"):
        assert operator.page.request.get(f"{site.url(CLOUD)}statements/{path}").status == 404


def test_a_tab_outlives_a_restart_of_the_aggregator_and_so_does_the_history(site, visit):
    tab = visit(CLOUD)
    tab.page.evaluate("window.isTheSameTab = true")
    site.stop(CLOUD)
    tab.page.evaluate("refresh()")
    assert "Out of date" in tab.text("#stale")
    site.start(CLOUD)
    site.until(lambda: tab.shows("A new plan, as the aggregator started.", "#history"))
    assert tab.page.locator("#stale").is_hidden() and tab.page.evaluate("window.isTheSameTab")
    assert tab.page.locator("#history").text_content().count("as the aggregator started") >= 2


def test_with_the_broker_dead_no_board_is_green_and_an_owner_sees_that_it_plans_alone(site, visit):
    owner, operator = visit("school"), visit(CLOUD)
    site.kill_broker()
    site.until(lambda: operator.shows("The broker cannot be reached.") and owner.shows("The broker cannot be reached."))
    assert operator.page.locator(".board .chip").all_inner_texts() == ["unknown"] * 3
    assert (operator.tone, owner.tone) == ("bad", "warn")
    operator.look("broker-dead-operator")
    site.stop(CLOUD, "pool", FLATS)
    # The last joint plan may begin only with the next step. The next is due three steps later, and overdue after four.
    for _ in range(5):
        site.next_step()
    site.until(lambda: owner.shows("The board plans alone"))
    assert "joint plan" not in owner.text("#devices")
    owner.look("broker-dead-owner")
    assert "heat pump" not in (site.out("school") / "report.html").read_text().replace("_", " ")
    site.restart_broker()
    site.tick(60)
    site.until(lambda: owner.shows("The next joint plan is overdue."))
    site.start("pool", FLATS, CLOUD)
    site.until(lambda: not owner.shows("is overdue"))
    # The new joint plan may begin only with the next step.
    site.next_step()
    site.until(lambda: not owner.shows("plans alone"))
