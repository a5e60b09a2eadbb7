"""The step is an upper limit, and float32 keeps the changes of slow states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from helpers import FIG4, LOGISTIC, assert_mean, gbm, one_state
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import gammainc

import jaxpp as pp
from jaxpp._execution import shortening
from jaxpp._execution.run import UnrevisedStep, build_run
from jaxpp._io import checkpoints

typed = pp.Model.from_equations
SPEEDING = typed("x' = x(1 + s (t > 30) - x)", {"s": 15})
FLICKERING = gbm(0, regimes=pp.Regimes([{"r": 1}, {"r": -1}], [[0, 50], [50, 0]]))


def test_a_coarse_step_is_shortened_and_the_saved_times_stay():
    solution = pp.simulate(LOGISTIC.replace(r=5, a=5), [0.1], 7, 1, save_every=2)
    assert solution.ts.tolist() == [0, 2, 4, 6, 7]
    exact = 1 / (1 + 9 * np.exp(-5 * solution.ts))
    np.testing.assert_allclose(solution.us[0, :, 0], exact, rtol=1e-3)
    assert solution.dt * solution.substeps == 1 and solution.steps * solution.dt == 7
    assert f"dt={solution.dt:g} (shortened from 1)" in repr(solution)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_shortening_follows_the_units_of_time(unit):
    plain = pp.simulate(LOGISTIC.replace(r=5, a=5), [0.1], 2, 1)
    scaled = pp.simulate(LOGISTIC.replace(r=5 / unit, a=5 / unit), [0.1], 2 * unit, unit)
    assert scaled.substeps == plain.substeps > 1


def test_a_rate_that_rises_later_is_resolved():
    assert pp.simulate(SPEEDING, 0.5, 60, 0.25).final.item() == pytest.approx(16, rel=1e-4)
    assert pp.simulate(SPEEDING.replace(s=0.5), 0.5, 60, 0.25).substeps == 1


@pytest.mark.slow
def test_an_outbreak_that_the_start_does_not_show_is_resolved():
    def growth(u, p):
        return [1 - u[0] / 30 - u[1], u[0] - 1]

    model = pp.Model(growth, species={"host": ["x"], "parasite": ["y"]})
    start = np.array([0.1, 1e-6])
    exact = solve_ivp(lambda t, z: growth(np.exp(z), None), (0, 8), np.log(start), rtol=1e-10)
    solution = pp.simulate(model, start, 8, 0.25)
    np.testing.assert_allclose(solution.log_final[0], exact.y[:, -1], rtol=0.03)


@pytest.mark.slow
def test_an_inflow_that_falls_steeply_is_resolved():
    model = one_state(lambda u, p: [-1], lambda u, p: 100 / (1 + u**8))
    exact = brentq(lambda x: 100 / (1 + x**8) - x, 1, 2)
    solution = pp.simulate(model, 0.01, 30, 0.25)
    assert solution.time_average.item() == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_stages_that_fill_from_nothing_need_no_shorter_step():
    chain = pp.Model(
        lambda u, p: [-1] * 6, lambda u, p: [1, *u[:-1]], species={"s": list("abcdef")}
    )
    solution = pp.simulate(chain, np.zeros(6), 8, 0.125)
    assert solution.substeps == 1
    np.testing.assert_allclose(solution.final[0], gammainc(np.arange(1, 7), 8), rtol=0.01)


def test_an_adequate_step_keeps_its_paths():
    run = {"u0": (1, 1, 1), "t1": 500, "paths": 128, "extinction_threshold": 1e-6}
    loud = FIG4.replace(sigma1=0.7, gamma1=0.6)
    checked, plain = (pp.simulate(loud, dt=dt, **run) for dt in (0.25, UnrevisedStep(0.25)))
    assert checked.substeps == 1
    np.testing.assert_allclose(checked.time_average, plain.time_average, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_each_point_of_a_sweep_has_its_own_step_and_resumes(tmp_path, monkeypatch):
    grid, run = {"s": [0, 15, 3]}, {"u0": 0.5, "t1": 60, "dt": 0.25, "paths": 2, "burn_in": 40}
    swept = pp.sweep(SPEEDING, grid, **run)
    np.testing.assert_allclose(swept.time_average[:, 0], [1, 16, 4], rtol=1e-4)
    assert swept.dt_used[0] == 0.25 and swept.attrs["dt"] == swept.dt_used[1] < 0.1
    xarray.testing.assert_equal(pp.rerun(swept), swept)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints.Checkpoint, "finish", interrupt)
        pp.sweep(SPEEDING, grid, **run, out=tmp_path / "grid.nc")
    monkeypatch.setattr(
        checkpoints.Checkpoint, "write", interrupt
    )  # every round's chunks are there
    xarray.testing.assert_equal(pp.sweep(SPEEDING, grid, **run, out=tmp_path / "grid.nc"), swept)


def test_a_rate_beyond_any_step_costs_only_its_own_point():
    run = {"u0": [0.5], "t1": 10, "dt": 0.125, "paths": 2}
    with pytest.warns(pp.JaxppWarning) as caught:
        swept = pp.sweep(LOGISTIC, {"a": [2, 1e12]}, **run)
    assert "1 points have no result" in str(caught[0].message)
    np.testing.assert_allclose(swept.time_average[:, 0], [0.5, np.nan], rtol=1e-5)
    with pytest.raises(ValueError, match="too fast.*smaller dt"):
        pp.simulate(LOGISTIC.replace(a=1e12), **run)


@pytest.mark.slow
def test_an_experiment_with_no_step_is_checked_to_its_end(tmp_path):
    from jaxpp._cli.experiment import read_experiment
    from jaxpp._cli.missing_dt import with_dt

    path = tmp_path / "late.toml"
    path.write_text(
        'kind = "simulate"\n[model]\nequations = "x\' = x(1 + 15 (t > 300) - x)"\n'
        "[run]\nu0 = [0.5]\nt1 = 600\n"
    )
    experiment = with_dt(read_experiment(path))
    solution = pp.simulate(experiment.model, [0.5], 600, experiment.run["dt"])
    assert solution.substeps == 1
    assert solution.time_average.item() == pytest.approx((5100 - np.log(32)) / 600, rel=0.005)


def test_fast_regimes_have_the_right_variance():
    solution = pp.simulate(FLICKERING, [1], 10, 0.25, paths=2048)
    assert_mean(solution.log_final**2, 10 / 50, slack=0.02 * 10 / 50)


@pytest.mark.slow
def test_a_traced_step_that_is_far_too_coarse_gives_no_number():
    def speeding(rise):
        solution = pp.simulate(SPEEDING.replace(s=rise), 0.5, 60, 0.25)
        return solution.final[0, 0], solution.status[0]

    def flickering(rate):
        return pp.simulate(FLICKERING.replace(switch1_2=rate, switch2_1=1), [1], 1, 0.25).status[0]

    final, status = jax.vmap(speeding)(jnp.array([0.5, 15]))
    np.testing.assert_allclose(final, [1.5, np.nan], rtol=1e-4)
    assert status.tolist() == [pp.Status.OK, pp.Status.NUMERICAL]
    assert jax.vmap(flickering)(jnp.array([1.0, 50])).tolist() == status.tolist()


@pytest.mark.slow
def test_a_trace_over_seeds_alone_shortens_the_step():
    def final(seed):
        return pp.simulate(LOGISTIC.replace(r=5, a=5), [0.1], 7, 1, seed=seed).final

    np.testing.assert_allclose(jax.jit(final)(3), 1, rtol=1e-4)


@pytest.mark.slow
def test_a_pulse_is_resolved_although_its_size_is_traced():
    model = typed("x' = c (t > 10.3) (t < 10.8)", {"c": 2})
    final = jax.jit(lambda model: pp.simulate(model, 1, 20, 2).final)(model)
    assert final.item() == pytest.approx(2, rel=0.04)


@pytest.mark.slow
def test_a_pulse_of_traced_length_is_resolved_or_gives_no_number():
    model = typed("x' = exp(-((t - 10.3)/w)^2) / w", {"w": 1})

    def final(width):
        solution = pp.simulate(model.replace(w=width), 1, 20, 0.25)
        return solution.final[0, 0], solution.status[0]

    finals, status = jax.jit(jax.vmap(final))(jnp.array([1, 0.001]))
    np.testing.assert_allclose(finals, [1 + np.sqrt(np.pi), np.nan], rtol=1e-3)
    assert status.tolist() == [pp.Status.OK, pp.Status.NUMERICAL]


def misses_changes(build_model, numbers):
    """Whether the step 0.25 is found too long for the model at each number, which is traced."""

    def at(number):
        return shortening.misses_changes(build_run(build_model(number), u0=1, t1=20, dt=0.25))

    return jax.jit(jax.vmap(at))(jnp.array(numbers)).tolist()


def test_a_pulse_is_seen_in_a_captured_width_and_in_a_table():
    def with_width(width):
        knots = np.array([-1.0, 0, 1])
        return one_state(lambda u, p, t: [jnp.interp((t - 10.3) / width, knots, 1 - abs(knots))])

    assert misses_changes(with_width, [2, 0.001]) == [False, True]


def test_an_environment_of_traced_speed_is_seen():
    coloured = LOGISTIC.replace(fluctuations={"r": pp.OrnsteinUhlenbeck(1, 0.1)})
    assert misses_changes(lambda speed: coloured.replace(r_speed=speed), [1, 50]) == [False, True]
    weather = typed("dr = k(0.3 − r) dt + 0.6 dB; x' = x(r − x)", {"k": 1})
    assert misses_changes(lambda speed: weather.replace(k=speed), [1, 50]) == [False, True]


def test_a_traced_amplitude_needs_no_call_back_to_python():
    model = typed("x' = x(1 + a sin(w t) - x)", {"a": 0.5, "w": 1})

    def has_callback(name):
        def misses(value):
            run = build_run(model.replace(**{name: value}), u0=1, t1=20, dt=0.25)
            return shortening.misses_changes(run)

        return "callback" in str(jax.make_jaxpr(misses)(0.5))

    assert has_callback("w") and not has_callback("a")


@pytest.mark.slow
def test_the_derivatives_of_a_slow_state_keep_their_changes_in_float32():
    """Each step takes 2e-8 of y and of its derivatives, which float32 alone would round away."""
    model = typed("y' = -k y", {"k": 1e-5})
    t1 = 2000
    exact = np.exp(-1e-5 * t1) * np.array([1, -1.5 * t1])

    def final(start, k):
        return pp.simulate(model.replace(k=k), [start], t1, 0.002).final[0, 0]

    np.testing.assert_allclose(jax.grad(final, (0, 1))(1.5, 1e-5), exact, rtol=1e-4)
    slopes = pp.sensitivity(model, ["u0_y", "k"], of="final", u0=1.5, t1=t1, dt=0.002, paths=2)
    np.testing.assert_allclose(slopes.gradient.values.ravel(), exact, rtol=1e-4)


@pytest.mark.parametrize("dt", [0.01, 0.002])
def test_a_slow_state_keeps_its_changes_in_float32(dt):
    model = typed("dx = x(1 - x) dt + 0.2 x dB; y' = -1e-5 y; z' = 1e-5 (3 - z)")
    final = pp.simulate(model, (1, 1, 1), 2000, dt).final[0]
    np.testing.assert_allclose(final[1:], [np.exp(-0.02), 3 - 2 * np.exp(-0.02)], rtol=1e-5)


@pytest.mark.slow
def test_the_compensator_of_rare_jumps_is_kept_under_a_trace():
    def log_final(model):
        return pp.simulate(model, [1], 1000, 0.002).log_final[0, 0]

    # A jump has the chance 1%, and this path has none.
    model = gbm(0, gamma1=-0.5, jump_rate=1e-5)
    assert jax.jit(log_final)(model) == pytest.approx(0.005, rel=1e-3)


def test_a_rate_may_hold_an_infinite_power():
    model = one_state(lambda u, p: 2 / (1 + 2 ** (1 / jnp.maximum(3 - u, 0))) - 0.4)
    for start in (1, 4):
        assert pp.simulate(model, start, 60, 0.125).final.item() == pytest.approx(2.5, rel=1e-4)
