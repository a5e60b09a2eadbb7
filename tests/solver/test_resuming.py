"""The solver can stop between two blocks, be observed, have its paths resampled, and go on."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOGISTIC, assert_mean, gbm

import jaxpp as pp
from jaxpp._execution.preflight import preflight, with_history_capacity
from jaxpp._execution.run import build_run
from jaxpp._random.keys import BLOCK, path_keys

PATHS = 8
DT = 0.125
T1 = 100 * DT  # three whole blocks, and four steps of another


def seasonal_growth(u, p, t):
    return [p.r * (1 + 0.5 * jnp.sin(t)) - u[0]]


def delayed_growth(u, p, *, past):
    return [p.r - past.tau[0]]


ONE_SPECIES = {"species": {"prey": ["x"]}, "sigma": (0.4,)}
MODELS = {
    # Its half steps of drift are merged, so that its densities run ahead of its time.
    "seasons": pp.Model(
        seasonal_growth, params={"r": 1.0}, gamma=(-0.3,), jump_rate=0.5, **ONE_SPECIES
    ),
    "regimes and impulses": LOGISTIC.replace(
        sigma1=0.4,
        regimes=pp.Regimes([{}, {"r": 0.5}], [[0, 1], [2, 0]]),
        impulses=pp.Impulse(1.7, harvest=(0.2,)),
    ),
    "delay": pp.Model(delayed_growth, params={"r": 1.0, "tau": 0.8}, delays=["tau"], **ONE_SPECIES),
}


def checked_run(model, t1=T1, threshold=0.45):
    """Make a run as a study on the host would, with a loop whose length is found at run time."""
    run = build_run(model, u0=[1], t1=t1, dt=DT, burn_in=1.3, extinction_threshold=threshold)
    return with_history_capacity(preflight(run), {}, PATHS).with_compilation(quick=True)


@partial(jax.jit, static_argnums=1)
def solve(run, paths=PATHS):
    return run.solver().solve(run.seed, jnp.arange(paths))


@partial(jax.jit, static_argnums=1)
def init(run, paths=PATHS):
    return run.solver().init(run.seed, jnp.arange(paths))


@jax.jit
def advance(run, state, blocks):
    return run.solver().advance(state, blocks)


@jax.jit
def observe(run, state):
    return run.solver().observe(state)


def assert_same(actual, expected):
    jax.tree.map(partial(np.testing.assert_allclose, rtol=2e-5, atol=1e-6), actual, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_advancing_in_parts_gives_the_same_paths_as_in_one(name):
    run = checked_run(MODELS[name])
    state = init(run)
    steps = []
    for blocks in (0, 1, 0, 2, 5, 1):
        # The state is plain arrays, and survives a trip to the host.
        state = jax.device_get(advance(run, state, blocks))
        steps.append(int(state.step))

    assert steps == [0, BLOCK, BLOCK, 3 * BLOCK, 100, 100]
    expected = solve(run)
    assert len(np.unique(expected.final)) == PATHS
    assert np.isfinite(expected.extinction_time).any()
    assert_same(observe(run, state), expected)


@pytest.mark.parametrize("name", MODELS)
def test_an_observation_is_what_a_run_that_ends_there_would_give(name):
    run = checked_run(MODELS[name])
    start = init(run)
    np.testing.assert_array_equal(observe(run, start).final, 1)

    midway = observe(run, advance(run, start, 2))
    shorter = solve(checked_run(MODELS[name], t1=2 * BLOCK * DT))
    for field in ("status", "final", "log_final", "extinction_time"):
        assert_same(getattr(midway, field), getattr(shorter, field))
    assert np.isnan(midway.time_average).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_selected_path_goes_on_as_it_would_have(name):
    """It takes its key, its regime, its records and its column of a delay's past with it."""
    run = checked_run(MODELS[name])
    parents = np.array([5, 5, 0, 7, 2, 2, 2, 1])
    state = advance(run, init(run), 1)
    assert all(len(array) == PATHS for array in jax.tree.leaves(state._replace(step=None)))

    resampled = advance(run, state.select(parents), 3)
    expected = jax.tree.map(lambda array: array[parents], solve(run))
    assert_same(observe(run, resampled), expected)


@pytest.mark.parametrize("name", MODELS)
def test_copies_with_new_keys_share_their_past_and_not_their_future(name):
    run = checked_run(MODELS[name])
    state = advance(run, init(run), 1)
    copies = state.select(np.full(PATHS, 3)).with_keys(path_keys(run.seed, jnp.arange(PATHS)))
    np.testing.assert_array_equal(observe(run, copies).final[:, 0], observe(run, state).final[3, 0])

    outcome = observe(run, advance(run, copies, 3))
    assert len(np.unique(outcome.final)) == PATHS
    assert_same(outcome.final[3], solve(run).final[3])  # This copy was given its own key again.


def test_copies_with_new_keys_have_the_conditional_law():
    """Under geometric Brownian motion, the log density goes on with independent normal steps."""
    growth, sigma, copies = 0.1, 0.5, 4096
    run = checked_run(gbm(growth, sigma))

    @jax.jit
    def log_changes(run):
        solver = run.solver()
        state = solver.advance(solver.init(run.seed, jnp.arange(2)), 1)
        state = state.select(jnp.ones(copies, int))
        state = state.with_keys(path_keys(run.seed, 2 + jnp.arange(copies)))
        return solver.observe(solver.advance(state)).log_final - solver.observe(state).log_final

    remaining_time = T1 - BLOCK * DT
    deviations = log_changes(run) - (growth - sigma**2 / 2) * remaining_time
    assert_mean(deviations, 0)
    assert_mean(deviations**2, sigma**2 * remaining_time)


def test_parts_can_be_mapped_over_parameters_and_differentiated_in_reverse():
    """Without noise, ln u = r t, at the first block's end as at the run's."""
    run = build_run(gbm(0.0), u0=[1], t1=T1, dt=DT)

    def log_densities(r):
        solver = run.with_changes({"r": r}).solver()
        midway = solver.advance(solver.init(run.seed, jnp.arange(1)), 1)
        end = solver.advance(midway, 70)
        return jnp.stack([solver.observe(state).log_final[0, 0] for state in (midway, end)])

    slopes = jax.jit(jax.vmap(jax.jacrev(log_densities)))(jnp.array([-0.2, 0.3]))
    np.testing.assert_allclose(slopes, [[BLOCK * DT, T1]] * 2, rtol=1e-4)


def test_a_path_cannot_go_back_and_keys_must_fit():
    run = checked_run(MODELS["seasons"])
    state = init(run)
    with pytest.raises(ValueError, match="blocks must be 0 or more"):
        run.solver().advance(state, -1)
    with pytest.raises(ValueError, match=r"keys must have the shape \(8, 2\)"):
        state.with_keys(path_keys(run.seed, jnp.arange(3)))
