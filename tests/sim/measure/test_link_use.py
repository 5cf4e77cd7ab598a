import numpy as np

from edge_agent.schedule import Key, Schedule
from sim.measure.central_control import deployed
from sim.measure.link_use import LinkCounter, LinkUse
from sim.replay.shared_clock import MqttEvent
from sim.replay.traffic import Traffic
from tests.builders import case_of

PING = LinkUse(0, 2, 4)


def test_a_silent_day_costs_a_keepalive_at_each_interval_but_none_while_the_link_is_down():
    counter = LinkCounter(300)
    counter.carried(0, 100, is_written=True)
    counter.connected(0)
    assert counter.use(86400) == LinkUse(1, 4 + 2 * 288, 100 + 4 * 288)
    counter.disconnected(86400 + 350)
    assert counter.use(2 * 86400).mqtt_bytes == 100 + 4 * 289


def test_only_traffic_in_both_directions_puts_a_keepalive_off():
    def pings(*directions):
        counter = LinkCounter(300)
        counter.connected(0)
        for second in range(100, 3001, 100):
            for is_written in directions:
                counter.carried(second, 1000, is_written=is_written)
        return counter.use(3000).mqtt_bytes % 1000 // 4

    assert (pings(True), pings(False), pings(True, False)) == (10, 10, 0)


def test_a_replay_counts_the_shared_brokers_connections_and_not_those_of_a_sites_own():
    now_s = [0.0]
    traffic = Traffic(lambda: now_s[0])
    for party, connection in (("north", 0), ("north", 1), ("The aggregator", 0)):
        traffic.note(party, MqttEvent(connection, "subscribed", "a"))
        traffic.note(party, MqttEvent(connection, "published", "a"))
        if not connection:
            traffic.note(party, MqttEvent(connection, "wrote", "", 50))
    now_s[0] = 600.0
    assert traffic.so_far() == (LinkUse(1, 5 + 2 * 2, 50 + 2 * 4), LinkUse(1, 5 + 20 * 2, 50 + 20 * 4))


def test_a_centralized_design_sends_nothing_for_a_reading_that_stands_still():
    def designs(*readings_kw):
        rows = {Key("only", "hub", "only", "heat_load_kw"): np.array(readings_kw, float)}
        return deployed(case_of(), Schedule(case_of().times, rows), PING, 60)

    still, moving = designs(5, 5, 5), designs(0, 900, 0)
    assert still.telemetry.mqtt_bytes < 100
    # In each of 120 minutes: MQTT's 4 bytes, the topic's 12, the seal's 21, and two to four of payload.
    assert 120 * 39 <= moving.telemetry.mqtt_bytes - still.telemetry.mqtt_bytes <= 120 * 41
    assert moving.central_controller.mqtt_bytes < moving.telemetry.mqtt_bytes / 10
    assert moving.mries.tls_bytes == 4 + 2 * (22 + 2 * 52)
