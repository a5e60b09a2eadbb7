"""Test whether a quantity's tail is too heavy for its mean to have an error bar.

If P(X > x) falls like x^−α, the variance is infinite for α ≤ 2, and so is the mean for α ≤ 1.
Hill's estimator of 1 / α is the mean of ln(X / X_k) over the k largest samples (Hill 1975, "A
simple general approach to inference about the tail of a distribution").
"""

import numpy as np

from .._execution.adaptive import MOST_SAVED_POINTS, PATHS_PER_GROUP

PATHS_FOR_TAILS = 8 * PATHS_PER_GROUP
"""The tails are judged on the saved points of a sample's first paths, and of at most so many."""

# A tail is judged on these fractions of the samples, and on no fewer than so many.
_WIDE_TAIL = 0.005
_FAR_TAIL = 0.001
_FEWEST_IN_A_TAIL = 8
# It is heavy if its index is under both of these. The wide tail is less noisy but says less about
# the limit, so it must show the heaviness more clearly.
_WIDE_TAIL_INDEX = 1.5
_FAR_TAIL_INDEX = 2

LARGEST_NEEDED = int(_WIDE_TAIL * PATHS_FOR_TAILS * MOST_SAVED_POINTS) + 1
"""The test reads at most so many of the largest samples."""


def has_heavy_tail(largest_logs: np.ndarray, samples: int) -> np.ndarray:
    """Make the test for each output.

    Args:
        largest_logs: The logarithms of some samples of its absolute value, (points, outputs). They
            must include the `LARGEST_NEEDED` largest of all.
        samples: How many samples there were in all.
    """
    descending = np.sort(largest_logs, axis=0)[::-1].astype(float)
    wide_count = max(_FEWEST_IN_A_TAIL, int(_WIDE_TAIL * samples))
    far_count = max(_FEWEST_IN_A_TAIL, int(_FAR_TAIL * samples))

    def inverse_index(count: int) -> np.ndarray:
        return descending[:count].mean(axis=0) - descending[count]

    # A quantity that is nearly always 0, as the indicator of a rare event is, shows no such tail.
    has_tail = descending[wide_count] > -np.inf
    wide_is_heavy = inverse_index(wide_count) > 1 / _WIDE_TAIL_INDEX
    far_is_heavy = inverse_index(far_count) > 1 / _FAR_TAIL_INDEX
    return has_tail & wide_is_heavy & far_is_heavy
