"""One big catastrophe is the usual way to a deep level, however rare its kind or its size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backward_equation import HERD, exact_risk
from scipy import stats

import jaxpp as pp
from jaxpp._risk.forced_jumps import Process, force_jumps


def assert_covers(result, truth):
    """An error is a 95% bound, so 1.5 of them are at least three standard errors."""
    value = result.probability.values.ravel()
    error = result.probability_error.values.ravel()
    assert np.all(abs(value - truth) <= 1.5 * error), (value, error, truth)
    assert result.within_rtol.all()


@pytest.mark.parametrize(
    "law, marks",
    [
        (pp.LogNormal(0, 1), stats.norm()),
        (pp.Uniform(0, 1), stats.uniform()),
        (pp.Beta(3, 7, 0, 1), stats.beta(3, 7)),
    ],
)
def test_a_mark_is_found_from_either_tail_of_its_law(law, marks):
    tails = np.array([1e-12, 1e-6, 0.3])
    with jax.enable_x64(True):
        at_tail = jax.jit(law._at_tail)
        lower = at_tail(-tails, law._values(("x",)))
        upper = at_tail(tails, law._values(("x",)))
    np.testing.assert_allclose(marks.cdf(lower), tails, rtol=0.03)
    np.testing.assert_allclose(marks.sf(upper), tails, rtol=0.03)


def test_a_rare_kind_lies_in_a_tail_wherever_it_is_listed():
    law = pp.Discrete([0.1, 0.2, 0.3, 0.4], weights=[1, 2e-9, 0, 3])
    tails = jnp.array([1e-20, -2e-10, 3e-10, 0.12, -0.13, 0.5])
    assert jax.jit(law._at_tail)(tails, law._values(("x",))).tolist() == [1, 1, 0, 0, 3, 3]


def test_the_weights_give_every_jump_its_true_chance():
    common = np.array([0.1, 0.2])
    processes = {1: Process(jnp.array(common), (0, 3)), 5: Process(jnp.array([0, 1e-12]))}
    keys = jax.random.split(jax.random.key(0), 200_000)
    forced = jax.device_get(jax.jit(jax.vmap(lambda key: force_jumps(key, processes)))(keys))
    counts, tails = forced.jumps[1]
    has_happened = np.arange(tails[3].shape[-1]) < counts[..., None]
    is_far_down = has_happened & (tails[3] < 0) & (tails[3] > -1e-9)

    events = [
        (1, 1 - np.exp(-0.3)),
        (counts[:, 0], 0.1),
        (counts.sum(axis=1) == 2, stats.poisson.pmf(2, 0.3)),
        (forced.jumps[5].counts[:, 1], 1e-12),
        (is_far_down.sum(axis=(1, 2)), 0.3e-9),
        # The order of the jumps matters if their sizes depend on the state.
        (has_happened[:, 1, 1] & (abs(tails[0][:, 1, 1]) < 1e-3), 2e-3 * stats.poisson.sf(1, 0.2)),
    ]
    for event, mean in events:
        samples = forced.weight.astype(float) * event
        assert abs(samples.mean() - mean) < 4 * stats.sem(samples) < mean / 2, mean
    np.testing.assert_allclose(forced.weight + forced.weight_without, 1, rtol=1e-6)


@pytest.mark.slow
def test_catastrophes_that_kill_any_fraction_beside_a_rare_plague():
    model = pp.Model(
        lambda u, p: [0.5 - u[0] / 2000],
        species={"herd": ["x"]},
        sigma=0.2,
        jumps=[
            pp.Jump(lambda u, p: [p.c * u[0]], rate=0.02),
            pp.Jump(lambda u, p: [-0.9999999 * u[0]], rate=0.0),
        ],
        marks={"c": pp.Uniform(-1, 0)},
    )
    options = {"extinction_threshold": 0.01, "by": 20, "rtol": 0.15}
    result = pp.extinction_risk(model, [800], grid={"jump_rate2": [0, 1e-6]}, **options)
    truth = exact_risk(HERD._replace(gamma=None, jump_rate=0.02), 800, 0.01, 20)
    assert_covers(result, [truth, truth + 20 * 1e-6])

    # Rounding cannot tell 1e-10 of a density from none of it, and the error must allow for that.
    with pytest.warns(pp.JaxppWarning, match="bounded"):
        result = pp.extinction_risk(model, [800], **options | {"extinction_threshold": 1e-7})
    assert 0.4e-10 < result.upper_bound.item() < 2e-7


@pytest.mark.slow
def test_the_far_tail_of_a_lognormal_size():
    model = pp.Model(
        lambda u, p: [0.0],
        species={"herd": ["x"]},
        gamma=pp.LogNormal(-1, 0.5),
        jump_rate=1e-7,
        compensated=False,
    )
    result = pp.extinction_risk(model, [1], extinction_threshold=np.exp(-3.5), by=10, rtol=0.1)
    # It takes one jump of five standard deviations, or two of 2.1 together.
    one = 1e-6 * stats.norm.cdf(-3.5, -1, 0.5)
    two = 1e-12 / 2 * stats.norm.cdf(-3.5, -2, 0.5 * np.sqrt(2))
    assert_covers(result, one + two)
