import json
from typing import Annotated

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from messages import envelopes as e
from messages.encoding.bits import BitWriter
from messages.encoding.codec import decode, encode
from messages.encoding.history import History, MissingBase
from messages.encoding.packing import pack_matrix, unpack_matrix
from messages.limits import MAX_MESSAGE_BYTES, Dropped
from messages.mqtt.link import Packet
from messages.mqtt.meter import publish_bytes
from messages.resolution import quantize
from messages.rounds import LARGEST, QUANTUM, Answer, Matrix, Numbered, Order
from mries.deploy.observer import Observer

RUN = "0123456789ab"
DIGEST = "f" * 16
seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
EXTREME = int(LARGEST / QUANTUM)
units = st.one_of(st.just(0), st.integers(-9, 9), st.integers(-EXTREME, EXTREME), st.sampled_from([-EXTREME, EXTREME]))
shapes = array_shapes(min_dims=2, max_dims=2, max_side=9)
matrix_pairs = shapes.flatmap(lambda shape: st.tuples(*[arrays(np.int64, shape, elements=units)] * 2))


def order(round, task="relax", **matrices):
    return e.OrderMessage(run=RUN, round=round, order=Order(task=task, **matrices))


def wave(seed, shape=(6, 24)):
    return quantize(500 * np.random.default_rng(seed).normal(size=shape))


def after(*messages):
    history = History()
    for message in messages:
        history.add(message)
    return history


def reason_for(payload, history=None):
    with pytest.raises(Dropped) as dropped:
        decode(payload, history)
    return dropped.value.reason


MESSAGES = [
    e.Hello(),
    e.Gone(),
    e.Memo(subject=200, body=b"\0{\xff"),
    e.Probe(nonce=DIGEST),
    e.Invite(run=RUN, poll=3, method="nested", digest=DIGEST, heartbeat_s=0.5, committed=None),
    e.Ready(run=RUN, poll=3, state="solving", answered=7, session=DIGEST),
    e.Refusal(run=RUN, cause="terms", difference='Süd "1",\n'),
    e.Heartbeat(run=RUN, solving=True),
    order(2, "decide", target=wave(2, (2, 4)), direction=[[1, -1, 0, 1]], best_round=1, totals=1),
    e.AnswerMessage(run=RUN, round=2, answer=Answer(outcome="infeasible", step=0), masked=(0, 2**64 - 1)),
    e.Prepare(run=RUN, best_round=9),
    e.Billing(run=RUN, stage=0, paper=b"\0\xff"),
    e.Billed(run=RUN, stage=255, paper=b""),
    e.Prepared(run=RUN),
    e.Close(run=RUN, exit_code=3, committed=RUN, reason="short"),
    e.Closed(run=RUN, sent_bytes=10, received_bytes=20),
]


@pytest.mark.parametrize("codec", ["binary", "json"])
def test_every_kind_of_message_arrives_unchanged(codec):
    assert {type(message) for message in MESSAGES} == set(e.Message.__args__)
    for message in MESSAGES:
        assert decode(encode(message, codec)).model_dump() == message.model_dump()


@pytest.mark.parametrize("codec", ["binary", "json"])
@pytest.mark.parametrize("content", [Order, Answer])
def test_every_field_of_a_round_has_a_number_and_arrives(codec, content):
    marks = [mark for info in content.model_fields.values() for mark in info.metadata if isinstance(mark, Numbered)]
    assert [mark.number for mark in marks] == list(range(1, len(content.model_fields) + 1))
    small = {"task": "bound", "totals": 1, "best_round": 2, "finest": 15, "outcome": "inexact", "step": 0}
    fields = {name: small.get(name, wave(seed, (2, 3))) for seed, name in enumerate(content.model_fields)}
    message = (
        e.OrderMessage(run=RUN, round=1, order=Order(**fields))
        if content is Order
        else e.AnswerMessage(run=RUN, round=1, answer=Answer(**fields))
    )
    assert decode(encode(message, codec)).model_dump() == message.model_dump()


class LaterOrder(Order):
    bands: Annotated[Matrix, Numbered(len(Order.model_fields) + 1)]


def test_fields_that_a_later_release_adds_are_skipped():
    known = order(1, target=wave(1))
    later = known.model_copy(update={"order": LaterOrder(task="relax", target=wave(1), bands=wave(2))})
    text = json.loads(encode(known, "json")) | {"reason": "new prices"}
    text["order"]["bands"] = [[1.0]]
    assert len(encode(later, "binary")) > len(encode(known, "binary")) + 100
    for payload in (encode(later, "binary"), json.dumps(text).encode()):
        assert decode(payload).model_dump() == known.model_dump()
    prepare = e.Prepare(run=RUN, best_round=9)
    assert decode(encode(prepare, "binary") + b',"later"') == prepare


@pytest.mark.parametrize("codec", ["binary", "json"])
def test_an_earlier_agent_gets_a_bounds_prices_in_the_field_that_it_knows(codec):
    bound = order(1, "bound", prices=wave(1), currents=wave(2))
    payload = encode(bound, codec, revision=0)
    assert payload[1] == 0 if codec == "binary" else json.loads(payload)["order"]["target"] == wave(1).tolist()
    assert decode(payload).model_dump() == bound.model_dump()


def test_frames_of_version_1_keep_their_meaning():
    frame = bytes.fromhex("01000123456789ab291a9970c8279f6a0000e042117c4200")
    target = [[1.5, -2.0, 3.25, 0.0, 900.0], [0, 0, 0, 0, 0], [0, 0, 0, 64, 0]]
    assert decode(frame).model_dump() == order(5, "polish", target=target, best_round=2, totals=1).model_dump()
    assert decode(b'\x01\x08"0123456789ab",9') == e.Prepare(run=RUN, best_round=9)


@seeded
@given(matrix_pairs, st.booleans())
def test_packing_is_exact_for_any_matrix_on_the_grid(pair, with_base):
    matrix, base = pair[0] * QUANTUM, pair[1] * QUANTUM if with_base else None
    assert np.array_equal(unpack_matrix(pack_matrix(matrix, base), base), matrix)


@pytest.mark.parametrize("value", [0.1, np.nan, 2 * LARGEST])
def test_packing_refuses_what_it_would_alter(value):
    with pytest.raises(ValueError, match="can be packed"):
        pack_matrix(np.array([[value]]))


def test_rows_that_stood_still_take_one_bit_each():
    base = wave(1, (800, 24))
    moved = base.copy()
    moved[5, 7] += 1
    assert len(pack_matrix(base, base)) == 1
    assert len(pack_matrix(moved, base)) <= 800 / 8 + 6


def test_a_month_of_quarter_hours_fits():
    matrix = wave(1, (30, 3000))
    assert np.array_equal(decode(encode(order(1, target=matrix), "binary")).order.target, matrix)


@pytest.mark.parametrize("between", [order(2), order(2, "bound", prices=wave(2))])
def test_a_field_keeps_its_base_through_a_round_without_it(between):
    history, third = after(order(1, target=wave(1)), between), order(3, target=wave(1))
    payload = encode(third, "binary", history)
    assert len(payload) <= 11
    assert np.array_equal(decode(payload, history).order.target, wave(1))


def test_changes_are_never_applied_to_the_wrong_base():
    first, second = order(1, target=wave(1)), order(2, target=wave(2))
    payload = encode(order(3, target=wave(3)), "binary", after(first, second))
    other_run = second.model_copy(update={"run": "f" * 12})
    for history in (History(), after(first), after(other_run)):
        with pytest.raises(MissingBase):
            decode(payload, history)


def test_a_late_observer_says_what_it_cannot_read_and_recovers_at_a_full_frame():
    first, second, third = (order(round, target=wave(round)) for round in (1, 2, 3))
    observer = Observer()
    assert "round=2 holds changes" in observer.describe(Packet("t", encode(second, "binary", after(first))))
    observer.describe(Packet("t", encode(second, "binary")))
    assert "round=3 relax totals=0 target=6x24" in observer.describe(
        Packet("t", encode(third, "binary", after(second)))
    )


@seeded
@given(st.binary(max_size=60), st.sampled_from([b"", b"{", b"\x01\x00", b"\x01\x01", b"\x01\x04"]))
def test_noise_is_dropped_or_valid(noise, head):
    assert_dropped_or_valid(head + noise)


@seeded
@given(st.sampled_from(MESSAGES), st.sampled_from(["binary", "json"]), st.data())
def test_damaged_messages_are_dropped_or_valid(message, codec, data):
    payload = bytearray(encode(message, codec))
    payload[data.draw(st.integers(0, len(payload) - 1))] ^= data.draw(st.integers(1, 255))
    assert_dropped_or_valid(bytes(payload))


def assert_dropped_or_valid(payload):
    try:
        message = decode(payload)
    except Dropped:
        return
    assert decode(encode(message, "binary")).model_dump() == message.model_dump()


def test_a_frame_that_is_cut_short_or_extended_is_dropped():
    payload = encode(order(1, target=wave(1, (3, 5))), "binary")
    assert {reason_for(payload[:length]) for length in range(len(payload))} == {"malformed"}
    assert reason_for(payload + b"\0") == "malformed"


@pytest.mark.parametrize("values", ["[[NaN]]", "[[Infinity]]", "[[1e999]]", "[[0.1]]", "[[1],[1,2]]", "[1]", "[[{}]]"])
def test_values_that_are_not_finite_numbers_on_the_grid_are_dropped(values):
    text = json.dumps({"version": 1, "kind": "answer", "run": RUN, "round": 1, "answer": {"outcome": "solved"}})
    assert decode(text.replace('"solved"', '"solved", "values": [[1]]').encode()).round == 1
    assert reason_for(text.replace('"solved"', f'"solved", "values": {values}').encode()) == "malformed"


def test_oversized_messages_and_matrices_are_dropped_before_they_are_built():
    assert reason_for(b"{" + b" " * MAX_MESSAGE_BYTES) == "oversized"
    writer = BitWriter()
    writer.fixed(0b10, 2)
    writer.natural(10**9)
    writer.natural(10**9)
    with pytest.raises(Dropped, match="oversized"):
        unpack_matrix(writer.to_bytes())
    assert reason_for(b'{"a":' + b"[" * 100_000) == "malformed"


def test_only_the_greeting_of_another_version_is_read():
    assert decode(b'{"version": 7, "kind": "hello", "new": 1}') == e.Hello(version=7, loop=False, parts=0, revision=0)
    assert reason_for(b'{"version": 7, "kind": "gone"}') == reason_for(b"\x07\x02") == "other_version"


@pytest.mark.parametrize(("payload_bytes", "size"), [(0, 5), (124, 129), (125, 131), (16380, 16386), (16381, 16388)])
def test_a_publish_packet_grows_with_its_length_field(payload_bytes, size):
    assert publish_bytes("t", payload_bytes) == size
