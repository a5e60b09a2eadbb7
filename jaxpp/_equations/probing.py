"""Learn how a term behaves by evaluating it at many random densities and times.

To place a term, the reader must know whether it vanishes when a state is 0, or can be negative.
Algebra cannot tell that for every function, so we sample. The samples are seeded by the names of
the states, so a text is always read in the same way.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from .tree import Node, value_of

GENERIC_VALUE = 0.37
"""Stands for a parameter with no useful value. Any positive number would do that is not special,
as 1 and 1/2 are, so that no terms cancel by accident."""

_SAMPLES = 2048
# The first sample of a density lies within one power of ten of 1, and the last within this many.
# So ordinary densities are sampled closely, and any choice of units is still covered.
_WIDEST_DECADES = 20


class Probe:
    """Evaluates terms at the samples.

    Attributes:
        params: The user's parameters. One that is 0 counts as positive, since a sweep may well
            make it so, and its term must then be in the right place.
    """

    def __init__(self, params: Mapping[str, float]) -> None:
        self.params = params

    def values(self, term: Node, absent: str | None = None) -> np.ndarray:
        """Return the term's value at each sample, with the state `absent` at 0."""

        def leaf_value(kind: str, name: Any) -> Any:
            if kind == "param":
                return np.float64(self.params.get(name) or GENERIC_VALUE)
            if name == absent:
                return np.zeros(_SAMPLES)
            random = np.random.default_rng(zlib.crc32(repr(name).encode()))
            decades = random.uniform(-1, 1, _SAMPLES) * np.geomspace(1, _WIDEST_DECADES, _SAMPLES)
            if kind == "time":
                decades = decades / 4 + 1  # times lie around 10, from 1e-4 to 1e6
            return 10**decades

        with np.errstate(all="ignore"):
            return np.broadcast_to(value_of(term, leaf_value, np), _SAMPLES)

    def vanishes(self, term: Node, state: str) -> bool:
        """Test whether the term is 0 when the state is. A NaN, as from x log x, counts as 0."""
        values = self.values(term, absent=state)
        return bool(np.all((values == 0) | np.isnan(values)))

    def can_be_negative(self, term: Node, absent: str | None = None) -> bool:
        return bool(np.any(self.values(term, absent) < 0))
