import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from messages import envelopes as e
from messages.encoding.codec import decode, encode
from messages.horizon import Horizon, rounded_prices
from messages.limits import Dropped
from messages.tariff import Tariff

PLAIN = {"run": "0123456789ab", "poll": 1, "method": "staged", "digest": "0" * 16, "heartbeat_s": 5, "committed": None}
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def invitation(*series, **more):
    tariff = (*series, *[()] * (5 - len(series)))
    horizon = Horizon(start=29_000_000, steps=len(series[0]), zone="Europe/Berlin", tariff=tariff, **more)
    return e.Invite(version=2, horizon=horizon, **PLAIN)


@seeded
@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=30), st.sampled_from(["binary", "json"]))
def test_rounded_prices_arrive_exactly(prices, codec):
    rounded = rounded_prices(np.array(prices))
    assert rounded == pytest.approx(prices, abs=1e-5 * max(map(abs, prices)) + 1e-15)
    sent = invitation(rounded, rounded[::-1], absent={"Süd\0": 2}, peak_per_kw=0.15, last=True)
    assert decode(encode(sent, codec)) == sent


def test_a_day_of_prices_takes_about_two_bytes_an_hour():
    prices = tuple(np.round(0.08 + 0.04 * np.sin(np.arange(24) / 2), 5).tolist())
    one_step = encode(invitation(prices[:1], (0.04,)), "binary")
    assert len(encode(invitation(prices, (0.04,) * 24), "binary")) - len(one_step) <= 48


def invitation_with(**parts):
    tariff = Tariff.of(["2026-03-10T00:00"], {"electricity": (0.1,), "gas": (0.04,), "peak_per_kw": 9.0} | parts)
    return e.Invite(version=2, horizon=Horizon.of(tariff, start=7, zone="UTC"), **PLAIN)


def test_a_tariff_of_the_released_parts_keeps_its_form():
    invite = invitation_with(electricity_export=(0.1,))
    assert b'null,null,[7,1,"UTC",9.0,0.0,false,1,{}]\0' in encode(invite, "binary")
    assert b"more_parts" not in encode(invite, "json")
    assert e.Hello(parts=0).can_follow(invite.horizon)


@pytest.mark.parametrize("codec", ["binary", "json"])
@pytest.mark.parametrize("parts", [{"peak_period": "month"}, {"electricity_export": (0.15,)}])
def test_what_a_released_agent_cannot_plan_with_travels_apart(parts, codec):
    horizon = decode(encode(invitation_with(**parts), codec)).horizon
    assert horizon.more_parts == parts and parts.items() < horizon.tariff_values.items()
    assert e.Hello().can_follow(horizon)
    assert not decode(b'{"version": 1, "kind": "hello", "loop": true}').can_follow(horizon)


@pytest.mark.parametrize("part", [b'"levy":1', b'"peak_so_far_kw":1', b'"peak_period":"week"', b'"gas":"x"'])
def test_an_unknown_part_is_never_skipped(part):
    frame = encode(invitation_with(peak_period="month"), "binary")
    with pytest.raises(Dropped):
        decode(frame.replace(b'"peak_period":"month"', part))


def test_an_invitation_with_no_horizon_keeps_its_first_form():
    assert encode(e.Invite(**PLAIN), "binary") == b'\x01\x04"0123456789ab",1,"staged","0000000000000000",5.0,null,null'
    assert b"horizon" not in encode(e.Invite(**PLAIN), "json")


@seeded
@given(st.data())
def test_a_damaged_invitation_is_dropped_or_is_a_message(data):
    frame = bytearray(encode(invitation((0.05, 0.17, -0.01), (0.04,) * 3), "binary"))
    frame[data.draw(st.integers(2, len(frame) - 1))] = data.draw(st.integers(0, 255))
    try:
        message = decode(bytes(frame))
    except Dropped:
        return
    assert decode(encode(message, "binary")) == message


@pytest.mark.parametrize(
    ("start", "prices", "kept"), [(60, (2, 3, 4), 2), (60, (2, 9, 4), 1), (0, (1, 2, 3), 2), (600, (1, 2, 3), 0)]
)
def test_a_horizon_leaves_out_the_first_steps_that_have_not_changed(start, prices, kept):
    def horizon(start, prices):
        tariff, more = (prices, (1, 1, 1), (), (), ()), {"electricity_export": tuple(price + 1 for price in prices)}
        return Horizon(start=start, steps=3, zone="UTC", tariff=tariff, more_parts=more)

    earlier, new = horizon(0, (1, 2, 3)), horizon(start, prices)
    short, count = new.shortened(earlier, 60)
    assert (count, short.steps, short.tariff[0]) == (kept, 3 - kept, prices[kept:])
    assert short.restored(earlier, count, 60) == (new if kept else None)
