"""A sum of many small terms that does not drift in float32."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class KahanSum(NamedTuple):
    """Kahan's compensated sum, which takes each addition's rounding error off the next term.

    Attributes:
        total: The sum so far.
        excess: What rounding has added to `total`, and the next term is to make up for.
    """

    total: Array
    excess: Array

    def plus(self, term: Array) -> "KahanSum":
        corrected_term = term - self.excess
        total = self.total + corrected_term
        excess = (total - self.total) - corrected_term
        # An infinite total has the excess inf − inf, which would turn the sum into NaN.
        return KahanSum(total, jnp.where(jnp.isfinite(total), excess, 0))
