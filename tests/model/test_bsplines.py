import numpy as np
import pytest
from scipy.interpolate import BSpline

from ttgn.model.bsplines import BSplines
from ttgn.model.features import PLAIN, feature_jets


@pytest.mark.parametrize("count", [2, 7, 15])
def test_features_and_their_derivatives_are_scipys_with_a_constant_for_the_last(count):
    features, points = BSplines(count), np.linspace(-1, 1, 41)
    knots = np.pad(np.linspace(-1, 1, count - features.degree + 1), features.degree, mode="edge")
    splines = BSpline(knots, np.c_[np.eye(count)[:, :-1], np.ones(count)], features.degree)
    expected = np.stack([splines(points, order) for order in range(3)], axis=1)
    np.testing.assert_allclose(feature_jets({}, PLAIN, points, features=features, order=2), expected, atol=1e-9)
