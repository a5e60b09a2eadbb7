"""An invasion rate under vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from jaxpp._estimators import control_variates
from jaxpp._solver.segment_means import SegmentMeans
from jaxpp._tracing.interpreter import all_equations


def test_the_weights_come_from_one_solve():
    """Under a vmap, three at once can deadlock XLA's threads on a machine with few cores."""

    def fit(x):
        segment_means = SegmentMeans(x[..., 0], None, None, None, None, x, x, x)
        return control_variates.fit(segment_means, x, True, np.ones(2, bool), jnp)

    program = jax.make_jaxpr(fit)(jnp.ones((32, 16, 2)))
    assert [x.primitive.name for x in all_equations(program.jaxpr)].count("lu") == 1


@pytest.mark.slow
def test_points_that_need_pilots_of_different_lengths_keep_their_own_answers():
    """The prey settles at 1 − σ² / (2 r): at once, slowly, or at 0. That is the invader's rate."""
    text = "dx = r x (1 - x) dt + s x dB; dy = x y dt"
    model = pp.Model.from_equations(text, {"r": 1.0, "s": 0.2})

    @jax.jit
    @jax.vmap
    def rates(r):
        estimate = pp.invasion_rate(model.replace(r=r), "y", 64.0, 0.125, paths=64)
        return estimate.value, estimate.se, estimate.settled

    together = jax.device_get(rates(jnp.array([1.0, 0.05, 0.001])))
    assert together[2].tolist() == [True, False, True]
    assert np.all(abs(together[0] - [0.98, 0.6, 0]) < 4 * together[1] + 1e-4)
    for k, r in enumerate([1.0, 0.05, 0.001]):
        alone = rates(jnp.full(3, r))
        np.testing.assert_allclose(np.array(together)[:, k], np.array(alone)[:, 0], rtol=1e-4)
