"""The z update, on numbers that can be checked by hand."""

import numpy as np
import pytest

from cloud_broker.methods.fitting import Plane, Pull, fit

ROWS = np.arange(2)
PULL = Pull(ROWS, np.array([[[1.0, 0.0], [0.0, 3.0]]]), np.array([[1.0], [1.0]]))


def plane(normal, point):
    return Plane(ROWS, np.array(normal, dtype=float)[:, None], np.array(point, dtype=float)[:, None])


def test_z_is_the_weighted_mean_of_the_points():
    other = Pull(np.array([1]), np.ones((1, 1, 1)), np.array([[5.0]]))
    assert fit(np.zeros((2, 1)), [PULL, other]).ravel() == pytest.approx([1.0, 2.0])


def test_the_lighter_value_gives_way_most_to_stay_behind_a_plane():
    z = fit(np.zeros((2, 1)), [PULL], [plane([10, 10], [0.8, 0.8])])
    assert z.ravel() == pytest.approx([0.7, 0.9], abs=1e-6)


def test_a_plane_that_is_not_crossed_changes_nothing():
    assert fit(np.zeros((2, 1)), [PULL], [plane([10, 10], [2, 2])]).ravel() == pytest.approx([1, 1])


def test_the_steeper_of_two_planes_that_contradict_wins():
    z = fit(np.zeros((2, 1)), [PULL], [plane([50, 0], [0.5, 0]), plane([-5, 0], [0.9, 0])])
    assert z.ravel() == pytest.approx([0.5, 1.0], abs=1e-6)
