"""The logarithm that each jump of a random size needs."""

import numpy as np

from jaxpp._terms.size_laws import _log_of_one_plus


def test_the_logarithm_of_a_factor_keeps_the_digits_of_tiny_sizes():
    magnitudes = np.geomspace(1e-12, 0.999, 2000)
    sizes = np.concatenate([-magnitudes, magnitudes, 1 / magnitudes]).astype("f4")
    np.testing.assert_allclose(_log_of_one_plus(sizes), np.log1p(sizes.astype(float)), rtol=1e-5)
