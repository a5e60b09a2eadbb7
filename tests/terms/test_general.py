"""Any jump-diffusion, against exact answers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean, assert_near, unwarned
from scipy import optimize, stats

import jaxpp as pp

typed = pp.Model.from_equations
slow = pytest.mark.slow
LANGEVIN = "dX = (b − X) dt + √(b + X) dW"
CLOCKS = "dx = x(1 − x) dt − c x dN₁ + 0.2 x dÑ₂", {"c": 0.4, "jump_rate1": 0.5, "jump_rate2": 2}
RANDOM_RATE = "dr = α(m − r) dt + s dB; x' = x(r − x)", {"alpha": 0.5, "m": 0.3, "s": 0.6}


def finals(model, u0, t1=8, dt=1 / 32, paths=4096, **options):
    solution = pp.simulate(model, u0, t1, dt, paths=paths, **options)
    assert not solution.status.any()
    return np.asarray(solution.final, float)


def assert_moments(samples, mean, variance):
    assert_mean(samples, mean)
    assert_mean((samples - mean) ** 2, variance)


def assert_covers(found, exact, name="time_average"):
    assert np.all(abs(found[name] - exact) <= 1.5 * found[f"{name}_error"]), found[name]


def test_langevin_noise():
    assert_moments(finals(typed(LANGEVIN, {"b": 50}), [50]), 50, 50)


def test_shared_noise_keeps_a_total():
    model = typed("dU = (3 V − U) dt − √(U + 3 V) dW; dV = −dU")
    u = finals(model, [50, 50], dt=1 / 64, t1=4)
    assert_moments(u[:, 0], 75, 18.75)
    np.testing.assert_allclose(u.sum(axis=1), 100, rtol=1e-5)


def test_additive_jumps_also_from_nothing():
    model = pp.Model(
        lambda u, p: [-1.0], species={"s": ["x"]}, jumps=pp.Jump(lambda u, p: [2.0], 3)
    )
    assert_moments(finals(model, [0], t1=12), 6, 6)


@slow
def test_a_jump_moves_one_state_into_another():
    model = typed(
        "dS = (1 − S) dt − J S dN; dI = −I dt + J S dN", {"J": pp.Uniform(0, 1), "jump_rate": 2}
    )
    u = finals(model, [1, 0], t1=12)
    assert_mean(u, 0.5)
    assert_mean(u[:, 0] ** 2, 0.3)  # 0 = 2 E[S] − 2 E[S²] + 2 (E[(1 − J)²] − 1) E[S²]
    np.testing.assert_allclose(u.sum(axis=1), 1, atol=1e-3)


@slow
def test_two_clocks_on_one_state_have_the_exact_average_and_slopes():
    model = typed(*CLOCKS)
    assert_covers(pp.long_run(model, rtol=5e-3), 0.7092303)
    found = pp.sensitivity(model, ["c", "jump_rate2"], rtol=0.1)
    assert_covers(found, [[-0.5 / 0.6], [np.log(1.2) - 0.2]], "gradient")
    assert pp.verdict(model)["x"].outcome == "persists"


@slow
def test_a_square_root_ends_at_zero_as_often_as_it_should():
    """Each state is a Feller diffusion while the other is far from 0."""
    model = typed("dx = √x dW; dy = −√x dW")
    u = finals(model, [1, 1e3], t1=2, dt=0.25)
    assert_mean(u[:, 0] == 0, np.exp(-1))
    assert_moments(u[:, 0], 1, 2)


@slow
def test_a_compensated_jump_with_a_curved_mark_has_no_drift_even_under_grad():
    def mean(size):
        jump = pp.Jump(lambda u, p: p.a * p.J**2 * u / (1 + u), 2.0, compensated=True)
        model = pp.Model(
            lambda u, p: [0.0], species={"s": ["x"]}, params={"a": size}, jumps=jump,
            marks={"J": pp.Uniform(-1, 1)},
        )  # fmt: skip
        return pp.simulate(model, [1], 1, 1 / 32, paths=4096).final[:, 0]

    assert_mean(mean(0.8), 1)
    slope = jax.grad(lambda a: jnp.mean((mean(a) - 1) ** 2))(0.05)
    assert slope == pytest.approx(2 * 0.05 * 2 / 5 / 4, rel=0.15)  # the variance is a² λ E[J⁴] / 4


def test_a_path_that_goes_below_zero_is_counted_by_its_term():
    with pytest.warns(pp.JaxppWarning, match=r"\d+ by the term s dB in the equation of x"):
        solution = pp.simulate(typed("dx = s dB", {"s": 1}), [1], 1, 1 / 64, paths=4096)
    # The reflection principle, with the barrier moved for a path that is seen at the steps alone.
    assert_mean(solution.status == pp.Status.NEGATIVE, 2 * stats.norm.cdf(-1 - 0.5826 / 8))


@slow
def test_additive_noise_has_no_invasion_rate_but_its_consumer_has_one():
    model = typed("dS = (2 − S − S x) dt + 0.2 (2 − S) dB; x' = x(S − 1.5)")
    assert model.signed == ()
    found = pp.verdict(model)
    assert [found[x].outcome for x in "Sx"] == ["persists", "persists"]
    rate = pp.invasion_rate(model, "x")
    assert abs(rate.value - 0.5) <= rate.error
    with pytest.raises(ValueError, match="additive"), unwarned():
        pp.invasion_rate(model, "S")


def test_a_signed_line_starts_from_its_long_run_law():
    model = typed(*RANDOM_RATE)
    assert (
        model.states == ("x",)
        and model.signed == ("r",)
        and "r as a signed variable" in repr(model)
    )
    solution = pp.simulate(model, [1], 4, 1 / 8, paths=4096, save_every=16)
    for r in np.asarray(solution.fluctuations["r"], float).T:
        assert_moments(r, 0.3, 0.36)
    assert pp.equilibria(model.deterministic())[-1].u == pytest.approx(0.3)


def test_the_user_may_say_which_lines_are_signed():
    text, params = RANDOM_RATE
    assert typed(text, params, signed=[]).states == ("r", "x")
    assert typed(text + "; r(0) = −1", params).r_start == -1
    assert typed("z' = x − 1 − z; x' = x(1 − x − z); z(0) = 0", signed="z").signed == ("z",)
    with pytest.raises(ValueError, match=r"be given a start: r\(0\)"):
        typed(text, params | {"alpha": 0})
    with pytest.raises(ValueError, match="no long-run law that is known"):
        typed("dr = (r − r³) dt + dB; x' = x(r − x)")


@slow
@pytest.mark.parametrize(
    ("text", "params", "exact"),
    [(*RANDOM_RATE, 0.3), ("d ln r = −0.5 ln r dt + 0.6 dB; x' = x(r − x)", {}, np.exp(0.18))],
)
def test_the_average_under_a_random_rate(text, params, exact):
    assert_covers(pp.long_run(typed(text, params), rtol=1e-2), exact)


def test_juveniles_with_a_delayed_loss():
    model = typed("y' = 2 x − 0.3 y − 2 e^(−0.6) x(t − 2); x' = 2 e^(−0.6) x(t − 2) − x²")
    np.testing.assert_allclose(
        finals(model, [1, 1], t1=60, paths=1)[0], [3.3015657, 1.0976233], 1e-4
    )
    with pytest.warns(pp.JaxppWarning, match="1 by the delayed loss in the equation of y"):
        pp.simulate(model, [0, 20], 60, 1 / 128)


@slow
def test_a_window_of_the_past():
    model = typed("x' = ∫_0^τ x(t − s) ds − d x − x²", {"tau": 1, "d": 0.5})
    assert finals(model, [1], t1=60, paths=1)[0, 0] == pytest.approx(0.5, 1e-4)
    for d in (0.5, 3):  # a sum that is kept by adding and subtracting cannot follow a decline
        exact = optimize.brentq(lambda x, d=d: -np.expm1(-x) / x - d - x, -3, 1.1)
        rate = pp.invasion_rate(model.replace(d=d), "x")
        assert abs(rate.value - exact) <= rate.error < 0.01


@slow
def test_a_gamma_kernel_is_its_chain_of_stages():
    params = {"a": 0.8, "r": 1.2}
    kernel = typed(
        "k(s) = a² s e^(−a s); x' = x(r − ∫_0^∞ k(s) x(t − s)² ds)", params, history=[0.5]
    )
    chain = typed("x' = x(r − w); v' = a(x² − v); w' = a(v − w)", params)
    found, exact = (
        finals(kernel, [0.2], 12, 1 / 128, 1),
        finals(chain, [0.2, 0.25, 0.25], 12, 1 / 128, 1),
    )
    assert found[0, 0] == pytest.approx(exact[0, 0], 1e-3)


@slow
@pytest.mark.parametrize("shape", [2, 2.5])
def test_the_rate_when_rare_under_a_gamma_kernel(shape):
    text = "x' = ∫_0^∞ (a^n/Γ(n)) s^(n − 1) e^(−a s) x(t − s)/(1 + x(t − s)) ds − 2 x"
    exact = optimize.brentq(lambda x: (3 / (3 + x)) ** shape - 2 - x, -2, 1)
    rate = pp.invasion_rate(typed(text, {"a": 3, "n": shape}), "x", tolerance=5e-3)
    assert abs(rate.value - exact) <= rate.error < 0.01


@slow
def test_general_models_are_swept_stored_copied_and_silenced(tmp_path):
    text = "dr = −r dt + dB; dx = x(1 + r − x) dt + s x dB + gamma1 x/(1 + x) dÑ; x(0) = 2"
    model = typed(text, {"s": 0.2, "jump_rate": 1}, gamma=pp.Uniform(-0.5, 0.5))
    run = {"u0": None, "t1": 2, "dt": 1 / 16, "paths": 64}
    swept = pp.sweep(model, {"gamma1_high": [0.2, 0.5]}, out=tmp_path / "a.nc", **run)
    assert pp.rerun(tmp_path / "a.nc").equals(swept)
    assert pickle.loads(pickle.dumps(model))._structure == model._structure
    assert model.deterministic().equations == "dx = x*(1 + r - x) dt\ndr = - r dt\nx(0) = 2"
    swept = pp.sweep(model.deterministic(), {"u0_x": [1]}, **run)
    assert_near(pp.rerun(swept).time_average, 1e-6, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffusion": lambda u, p: [1, 2]}, "diffusion must return 1 entries"),
        ({"diffusion": 3}, "diffusion must be a function"),
        ({"jumps": pp.Jump(lambda u, p: u, "rate")}, "Unknown parameter as the rate of a Jump"),
        ({"jumps": pp.Jump(lambda u, p: u, -1)}, "jump_rate1 must be >= 0"),
        ({"marks": {"J": pp.Uniform(0, 1)}}, "read by no Jump"),
        ({"kernels": {"m": pp.GammaKernel(1, 2.5)}}, "shape must be a whole number"),
        ({"kernels": {"m": pp.Window(1)}}, "no rate reads past.m"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        pp.Model(lambda u, p: 1 - u, species={"s": ["x"]}, **options)
