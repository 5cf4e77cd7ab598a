"""The expression layer, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse

from edge_agent.physics.affine import Space, within_cones

RANDOM = np.random.default_rng(7)
WIDE, TALL, SQUARE = RANDOM.normal(size=(1, 4)), RANDOM.normal(size=(3, 1)), RANDOM.normal(size=(4, 4))
MIXING = sparse.csr_array(RANDOM.normal(size=(2, 3)))


@pytest.fixture
def both():
    """Two variables in each library, with the same values."""
    space, generator = Space(), np.random.default_rng(1)
    ours = space.variable(3, 4), space.variable(1, 4)
    space.values = generator.normal(size=space.size)
    theirs = cp.Variable((3, 4)), cp.Variable((1, 4))
    for variable, values in zip(theirs, np.split(space.values, [12]), strict=True):
        variable.value = values.reshape(variable.shape, order="F")
    return ours, theirs


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b, times: 1 - a[1:] + 2 * a[:-1],
        lambda a, b, times: a - b + TALL,
        lambda a, b, times: times(TALL, b + WIDE) - times(WIDE, a),
        lambda a, b, times: MIXING @ (a + 1) - MIXING.toarray() @ a,
        lambda a, b, times: (b - 3) @ SQUARE + (a + 1)[[2]],
        lambda a, b, times: WIDE[:, 1:] - (a + TALL)[-1:, 1:],
    ],
)
def test_expressions_have_the_values_of_cvxpys(both, build):
    ours, theirs = both
    np.testing.assert_allclose(build(*ours, lambda x, y: x * y).value, build(*theirs, cp.multiply).value, atol=1e-12)


def test_constraints_are_broken_by_as_much_as_cvxpys(both):
    (a, b), (c, d) = both
    for ours, theirs in ((a <= b, c <= d), (a >= TALL, c >= TALL), (b.constant + 1 >= b, d <= 1)):
        np.testing.assert_allclose(np.maximum(-ours.expression.value, 0), theirs.violation())
    np.testing.assert_allclose(abs((a == b + 1).expression.value), (c == d + 1).violation())
    radius, *legs = within_cones(b + 1, a[:1], a[2:]).expression.value
    np.testing.assert_allclose(radius - np.hypot(*legs), (d[0] + 1 - cp.norm(c[[0, 2]], axis=0)).value)


def test_an_index_that_drops_a_dimension_is_refused(both):
    with pytest.raises(IndexError, match="stays a matrix"):
        both[0][0][1]
