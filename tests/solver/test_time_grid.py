"""The order of the events within a step."""

import numpy as np

from jaxpp._solver.time_grid import _sorting_order


def test_events_at_one_time_keep_their_order():
    times = np.random.default_rng(0).integers(0, 4, (200, 5)) / 4
    np.testing.assert_array_equal(_sorting_order(times), np.argsort(times, axis=1, stable=True))
