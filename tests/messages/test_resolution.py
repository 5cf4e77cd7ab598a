import numpy as np
import pytest

from messages.resolution import FELT_BITS, Resolution, rounded
from messages.rounds import Answer

FLOWS = np.array([True, True])


def resolution(task, weights=(1.0, 1.0)):
    return Resolution(task, FLOWS, np.eye(2), np.outer(weights, np.ones(3)))


def test_a_series_that_weighs_less_gets_fewer_digits():
    values = np.array([[64.0, 0, 0], [64.0, 0, 0]])
    units = resolution("relax", (1.0, 1 / 16)).of_answer(values, 0 * values)
    assert units.ravel() == pytest.approx(np.array([64, 256]) / 2**FELT_BITS)


def test_steps_that_have_agreed_are_sent_as_no_change():
    previous = np.full((2, 3), 500.0)
    values = previous + np.array([[100, 0.5, -0.5], [0.1, 0.2, 0.3]])
    sent = rounded(values, previous, resolution("polish").of_answer(values, previous))
    assert (sent - previous).tolist() == [[100, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(("task", "error_kw"), [("relax", 0.5), ("settle", 0.004)])
def test_the_next_answers_make_up_for_rounding(task, error_kw):
    values, sent = np.random.default_rng(0).normal(0, 900, (2, 3)), np.zeros(0)
    for _ in range(3):
        sent = rounded(values, sent, resolution(task).of_answer(values, sent))
        Answer(outcome="solved", values=sent)
    assert sent == pytest.approx(values, abs=error_kw)


def test_rounding_does_not_add_up_over_hundreds_of_settled_regions():
    values, sent = np.full((2, 3), 500.0015), np.zeros(0)
    for _ in range(3):
        sent = rounded(values, sent, resolution("settle").of_answer(values, sent))
    assert 200 * np.abs(sent - values).max() < 0.1
