"""A sum of many small terms that does not drift in float32."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Sum(NamedTuple):
    """Kahan's compensated sum. `lost` is what rounding has added to `total` so far."""

    total: Array
    lost: Array

    def plus(self, term: Array) -> "Sum":
        term = term - self.lost
        total = self.total + term
        lost = (total - self.total) - term
        return Sum(total, jnp.where(jnp.isfinite(total), lost, 0))
