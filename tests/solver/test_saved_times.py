"""`save_at=` gives the densities at exact times, with the right law, on an unchanged path.

The steps are coarse on purpose. The scheme is exact for most of these models at any step, and a
straight line between two steps would then be far off.
"""

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp

PATHS = 4096
# Three times within one step, the two sides of the border between two blocks, and both ends.
TIMES = np.array([0, 0.05, 0.11, 0.2, 1.7, 7.93, 8.0, 8.04, 9.3, 10])
RUN = dict(t1=10.0, dt=0.25)


def assert_mean(samples, expected):
    """Allow four standard errors, and a little for rounding where the samples are all alike."""
    helpers.assert_mean(samples, expected, slack=1e-5)


def assert_covariance(samples, expected):
    deviations = samples - samples.mean(axis=0)
    assert_mean(deviations[:, :, None] * deviations[:, None, :], expected)


def assert_same_paths(model, u0, solution):
    """Check a solution that was saved at `TIMES` against one that was saved at every step."""
    plain = pp.simulate(model, u0, **RUN, paths=64, save_every=1)
    assert solution.dt == plain.dt
    assert not solution.status.any()
    np.testing.assert_allclose(solution.final[:64], plain.final, rtol=1e-4)
    np.testing.assert_allclose(solution.time_average[:64], plain.time_average, rtol=1e-4)

    is_on_grid = TIMES % RUN["dt"] == 0
    steps = (TIMES[is_on_grid] / RUN["dt"]).astype(int)
    np.testing.assert_allclose(solution.us[:64, is_on_grid], plain.us[:, steps], rtol=1e-4)
    for name, values in solution.fluctuations.items():
        expected = plain.fluctuations[name][:, steps]
        np.testing.assert_allclose(values[:64, is_on_grid], expected, atol=1e-5)


@pytest.fixture(scope="module")
def merged_model():
    """A geometric Brownian motion, a state that doubles at each jump, and a stage that fills."""
    return pp.Model(
        lambda u, p: [p.r, 0, -0.5],
        inflow=lambda u, p, t: [0, 0, 1 + t / 4],
        species={"a": ["x"], "b": ["y"], "c": ["z"]},
        params={"r": 0.1},
        sigma=(0.4, 0, 0),
        gamma=(0, 1, 0),
        jump_rate=1.2,
        compensated=False,
    )


@pytest.fixture(scope="module")
def merged(merged_model):
    return pp.simulate(merged_model, (1, 1, 0), **RUN, paths=PATHS, save_at=TIMES)


@pytest.mark.slow
def test_brownian_noise_has_its_joint_law(merged):
    log_x = np.asarray(merged.log_us[..., 0])
    assert_mean(log_x, (0.1 - 0.4**2 / 2) * TIMES)
    assert_covariance(log_x, 0.4**2 * np.minimum.outer(TIMES, TIMES))
    # The increments are a sharper test of times that lie close together.
    assert_covariance(np.diff(log_x), 0.4**2 * np.diag(np.diff(TIMES)))


@pytest.mark.slow
def test_jumps_are_whole_and_are_a_poisson_process(merged):
    jumps = np.diff(np.asarray(merged.log_us[..., 1]) / np.log(2))
    np.testing.assert_allclose(jumps, jumps.round(), atol=1e-4)
    assert jumps.round().min() == 0
    assert_mean(jumps, 1.2 * np.diff(TIMES))
    assert_covariance(jumps, 1.2 * np.diag(np.diff(TIMES)))


@pytest.mark.slow
def test_the_drift_is_taken_to_the_exact_time(merged):
    exact = 1 + TIMES / 2 - np.exp(-TIMES / 2)
    np.testing.assert_allclose(merged.us[0, :, 2], exact, rtol=1e-3)
    assert merged.log_us[0, 0, 2] == -np.inf
    np.testing.assert_array_equal(merged.to_xarray().time, TIMES)


@pytest.mark.slow
def test_the_path_does_not_depend_on_the_times(merged_model, merged):
    assert_same_paths(merged_model, (1, 1, 0), merged)
    other_times = [0.07, TIMES[2], *range(1, 9)]
    other = pp.simulate(merged_model, (1, 1, 0), **RUN, paths=PATHS, save_at=other_times)
    np.testing.assert_array_equal(other.us[:, 1], merged.us[:, 2])


@pytest.mark.slow
def test_under_jit_vmap_and_grad(merged_model, merged):
    def total_log(rates):
        model = merged_model.replace(r=rates[0], sigma1=rates[1])
        solution = pp.simulate(model, (1, 1, 0), **RUN, paths=8, save_at=TIMES)
        return solution.log_us[..., 0].sum(), solution.us

    rates = jnp.array([[0.1, 0.4], [0.3, 0.2]])
    slopes, us = jax.jit(jax.vmap(jax.grad(total_log, has_aux=True)))(rates)
    np.testing.assert_allclose(us[0], merged.us[:8], rtol=1e-4)

    # ln x = (r − σ²/2) t + σ W, and both points have the same W.
    brownian = (merged.log_us[:8, :, 0] - (0.1 - 0.4**2 / 2) * TIMES) / 0.4
    expected = [[8 * TIMES.sum(), (brownian - sigma * TIMES).sum()] for sigma in (0.4, 0.2)]
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


@pytest.mark.slow
def test_delays_impulses_regimes_and_coloured_noise():
    model = pp.Model(
        lambda u, p: [0, 0, p.g, p.r],
        inflow=lambda u, p, *, past: [0.2 * past.tau[0], 0, 0, 0],
        species={name: [name] for name in ("delayed", "culled", "switched", "coloured")},
        params={"tau": 5.0, "g": 0.1, "r": 0.0},
        delays="tau",
        impulses=pp.Impulse(1.7, harvest=(0, 0.5, 0, 0)),
        regimes=pp.Regimes([{}, {"g": 0.0}], rates=[[0, 0.2], [0, 0]]),
        fluctuations={"r": pp.OrnsteinUhlenbeck(speed=0.5, volatility=0.1, start=0.2)},
    )
    solution = pp.simulate(model, (1, 1, 1, 1), **RUN, paths=PATHS, save_at=TIMES)
    assert_same_paths(model, (1, 1, 1, 1), solution)

    by_method_of_steps = 1 + 0.2 * TIMES + 0.2**2 / 2 * np.maximum(TIMES - 5, 0) ** 2
    np.testing.assert_allclose(solution.us[0, :, 0], by_method_of_steps, rtol=1e-4)
    # The time 1.7 is that of an impulse, and counts as after it.
    np.testing.assert_allclose(solution.us[0, :, 1], 0.5 ** (TIMES // 1.7), rtol=1e-5)
    impulses = np.array([3.4, 5.1, 8.5])
    near_impulses = np.add.outer(impulses, [-1e-4, 0, 1e-4]).ravel()
    near = pp.simulate(model, (1, 1, 1, 1), **RUN, paths=PATHS, save_at=near_impulses)
    np.testing.assert_allclose(-np.log2(near.us[0, :, 1]), [1, 2, 2, 2, 3, 3, 4, 5, 5], rtol=1e-5)

    # The third state grows until the first regime ends. A regime holds for a whole step, so only
    # the times after several steps have the law of an exponential wait.
    late = TIMES > 1
    time_in_first_regime = solution.log_us[:, late, 2] / 0.1
    assert_mean(time_in_first_regime, -np.expm1(-0.2 * TIMES[late]) / 0.2)

    r = np.asarray(solution.fluctuations["r"])
    assert_mean(r, 0.2 * np.exp(-0.5 * TIMES))
    gaps = abs(np.subtract.outer(TIMES, TIMES))
    sums = np.add.outer(TIMES, TIMES)
    assert_covariance(r, 0.1**2 * (np.exp(-0.5 * gaps) - np.exp(-0.5 * sums)))


@pytest.mark.slow
def test_densities_that_reach_zero_stay_there():
    """Feller's diffusion, and three individuals who each die at the rate 0.3."""
    model = pp.Model(
        lambda u, p: [0, 0],
        species={"diffusing": ["x"], "dying": ["n"]},
        demographic=(1, 0),
        jumps=pp.Jump(lambda u, p: [0, -1], rate=lambda u, p: 0.3 * u[1]),
    )
    solution = pp.simulate(model, (0.1, 3), **RUN, paths=PATHS, save_at=TIMES)
    assert_same_paths(model, (0.1, 3), solution)
    x, n = np.moveaxis(np.asarray(solution.us), -1, 0)

    assert_mean(x[:, 1:] == 0, np.exp(-2 * 0.1 / TIMES[1:]))
    assert_mean(x, 0.1)
    assert np.all(x[:, 1:][x[:, :-1] == 0] == 0)

    survival = np.exp(-0.3 * TIMES)
    np.testing.assert_array_equal(n, n.round())
    assert np.all(np.diff(n) <= 0)
    assert_mean(n, 3 * survival)
    assert_mean(n == 3, survival**3)


@pytest.mark.slow
def test_general_jumps_with_random_sizes():
    """Arrivals of uniform sizes add up, and catastrophes of lognormal sizes multiply."""
    model = pp.Model(
        lambda u, p: [0, 0],
        species={"fed": ["x"], "struck": ["y"]},
        jumps=pp.Jump(lambda u, p: [p.J, 0], rate=2.0),
        marks={"J": pp.Uniform(0, 1)},
        gamma=pp.LogNormal(mu=(0, -0.2), sd=(0, 0.3)),
        jump_rate=1.5,
        compensated=False,
    )
    solution = pp.simulate(model, (1, 1), **RUN, paths=PATHS, save_at=TIMES)
    gaps = np.diff(TIMES)

    arrived = np.diff(np.asarray(solution.us[..., 0]))
    assert arrived.min() > -1e-5
    assert_mean(arrived, 2 / 2 * gaps)
    assert_covariance(arrived, 2 / 3 * np.diag(gaps))

    struck = np.diff(np.asarray(solution.log_us[..., 1]))
    assert_mean(struck, 1.5 * -0.2 * gaps)
    assert_covariance(struck, 1.5 * (0.2**2 + 0.3**2) * np.diag(gaps))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:dt=1 is too coarse")
def test_a_path_that_is_negative_only_at_a_saved_time_has_failed():
    model = pp.Model(lambda u, p: [0], species={"s": ["x"]}, sigma=[1.5])
    with pytest.warns(match="negative|below"):
        solution = pp.simulate(model, [1], 1, 1, paths=128, scheme="euler", save_at=[0.5, 1])
    is_negative = np.asarray(solution.us[..., 0] < 0)
    assert np.any(is_negative[:, 0] & ~is_negative[:, 1])
    np.testing.assert_array_equal(solution.status == pp.Status.NEGATIVE, is_negative.any(axis=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(save_at=[2, 1]), "must rise, but 2 is followed by 1"),
        (dict(save_at=[1, 1]), "must rise"),
        (dict(save_at=[-1, 1]), "the time -1, but the paths start at 0"),
        (dict(save_at=[1, 10.001]), "10.001, which is after t1=10"),
        (dict(save_at=[1, np.nan]), r"save_at\[1\] is nan"),
        (dict(save_at=[]), "one or more times"),
        (dict(save_at=[[1, 2]]), "flat list"),
        (dict(save_at=["May"]), "save_at must be a real number"),
        (dict(save_at=[1], save_every=2), "Both save_every and save_at"),
    ],
)
def test_bad_times_are_refused(merged_model, options, message):
    with pytest.raises(ValueError, match=message):
        pp.simulate(merged_model, (1, 1, 0), **RUN, **options)


def test_traced_times_are_refused(merged_model):
    with pytest.raises(ValueError, match="save_at must be known before"):
        jax.jit(lambda times: pp.simulate(merged_model, (1, 1, 0), **RUN, save_at=times))(TIMES)
