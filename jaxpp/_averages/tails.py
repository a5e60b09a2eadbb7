"""Test whether a quantity's tail is too heavy for its mean to have an error bar.

If P(X > x) falls like x^−α, the variance is infinite for α ≤ 2, and so is the mean for α ≤ 1.
Hill's estimator of 1 / α is the mean of ln(X / X_k) over the k largest samples (Hill 1975, "A
simple general approach to inference about the tail of a distribution").
"""

from typing import NamedTuple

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

# From this index on there is a variance.
_INDEX_WITH_VARIANCE = 2
# Under it, a standard error is multiplied by this factor. For Pareto laws with indices from 1.55 to
# 1.9, 95% bounds held in 81% to 94% of samples without the factor, and in 94% to 96% with it.
_FACTOR_WITHOUT_VARIANCE = 1.75

LARGEST_NEEDED = int(_WIDE_TAIL * PATHS_FOR_TAILS * MOST_SAVED_POINTS) + 1
"""`Tails` reads at most so many of the largest samples."""


class Tails(NamedTuple):
    """What the largest samples say of each output's tail. All arrays have the shape (outputs,).

    Attributes:
        wide_index: Hill's estimate of α from the wide tail. It is inf if there is no tail.
        far_index: The same from the far tail.
    """

    wide_index: np.ndarray
    far_index: np.ndarray

    @staticmethod
    def of(largest_logs: np.ndarray, samples: int) -> "Tails":
        """Estimate the tails.

        Args:
            largest_logs: The logarithms of some samples of the outputs' absolute values, (points,
                outputs). They must include the `LARGEST_NEEDED` largest of all. A value of 0 has
                the logarithm -inf, which also fills up a sample that has few points.
            samples: How many samples there were in all.
        """
        descending = np.sort(largest_logs, axis=0)[::-1].astype(float)
        wide_count = max(_FEWEST_IN_A_TAIL, int(_WIDE_TAIL * samples))
        far_count = max(_FEWEST_IN_A_TAIL, int(_FAR_TAIL * samples))
        # A quantity that is nearly always 0, as the indicator of a rare event is, shows no tail.
        has_tail = descending[wide_count] > -np.inf

        def index(count: int) -> np.ndarray:
            mean_excess = (descending[:count] - descending[count]).mean(axis=0)
            return np.where(has_tail, 1 / mean_excess, np.inf)

        with np.errstate(all="ignore"):
            return Tails(index(wide_count), index(far_count))

    @property
    def are_heavy(self) -> np.ndarray:
        """Whether the tail is too heavy for the mean to have an error bar."""
        return (self.wide_index < _WIDE_TAIL_INDEX) & (self.far_index < _FAR_TAIL_INDEX)

    @property
    def error_factor(self) -> np.ndarray:
        """The factor on the standard error of a plain mean, which is 1 if it has a variance.

        Without one, most samples miss the rarest peaks. Their mean is then too low, and their
        spread does not show it.
        """
        return np.where(self.wide_index < _INDEX_WITH_VARIANCE, _FACTOR_WITHOUT_VARIANCE, 1)
