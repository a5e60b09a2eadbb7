"""Typed models against the built-in ones, closed forms and an independent solver."""

import numpy as np
import pytest
from helpers import assert_mean, assert_near
from scipy.integrate import solve_ivp

import jaxpp as pp

typed = pp.Model.from_equations
WU_YUAN = r"""\begin{equation}\label{model}\left\{\begin{aligned}
    dx(t) &= x(t)\Big[r - a x(t) - \frac{b z(t)}{1 + m x(t)}\Big]dt + \sigma_1 x(t)\,dB_1(t) \\
          &\quad + \int_{\mathbb{Y}} \gamma_1(u) x(t^-) \widetilde{N}(dt, du), \\
    dy(t) &= \Big[\frac{k b x(t) z(t)}{1 + m x(t)} - (D + d_1) y(t)\Big]dt + \sigma_2 y(t)\,dB_2(t)
          + \int_{\mathbb{Y}} \gamma_2(u) y(t^-) \widetilde{N}(dt, du), \\
    dz(t) &= [D y(t) - d_2 z(t)]dt + \sigma_3 z(t)\,dB_3(t)
          + \int_{\mathbb{Y}} \gamma_3(u) z(t^-) \widetilde{N}(dt, du).
\end{aligned}\right.\end{equation}"""
WANG_ZHAO = r"""$$\begin{cases}
    \mathrm{d}x_1 = \left(e x_2 - (d_1 + \alpha) x_1 - \dfrac{a x_1 y}{b + x_1}\right)\mathrm{d}t
        + \sigma_1 x_1 \mathrm{d}B_1(t), \\[2mm]
    \mathrm{d}x_2 = (\alpha x_1 - d_2 x_2)\mathrm{d}t + \sigma_2 x_2 \mathrm{d}B_2(t), \\[2mm]
    \mathrm{d}y = y\left(-d + \dfrac{k a x_1}{b + x_1} - \beta y\right)\mathrm{d}t
        + \sigma_3 y \mathrm{d}B_3(t).
\end{cases} \eqno(1.2)$$"""
ZHAO_SONG = r"""\begin{eqnarray}
    dx &=& x\bigl(r - \beta x - {q y_2 \over 1 + mx + ny_2}\bigr) dt + \sigma_1 x(x - x^*) dB_1, \\
    dy_1 &=& (\alpha y_2 - (d_1 + b) y_1 - a_1 y_1^2) dt + \sigma_2 y_1 (y_1 - y_1^*) dB_2, \\
    dy_2 &=& \bigl(b y_1 - d_2 y_2 - a_2 y_2^2 + {p x y_2 \over 1 + mx + ny_2}\bigr) dt \nonumber\\
         & & {} - \sigma_3 y_2 (y_2 - y_2^*) dB_3.
\end{eqnarray}"""


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("wu-yuan/fig4", WU_YUAN),
        pytest.param("wang-zhao/fig1", WANG_ZHAO, marks=pytest.mark.slow),
        pytest.param("zhao-song/fig2", ZHAO_SONG, marks=pytest.mark.slow),
    ],
    ids=lambda x: x[:9].strip(),
)
def test_the_built_in_models(name, text):
    preset = pp.preset(name)
    built, params = preset.model, preset.model.parameters
    if text is not WU_YUAN:
        params = {k: x for k, x in params.items() if not k.startswith(("gamma", "jump"))}
    if text is ZHAO_SONG:
        params |= zip(
            ("x_star", "y1_star", "y2_star"), pp.equilibrium(built, preset.u0).tolist(), strict=True
        )
    ours, theirs = (
        pp.simulate(x, preset.u0, 10, preset.dt, paths=16)
        for x in (typed(text, params, built.species), built)
    )
    np.testing.assert_allclose(ours.final, theirs.final, rtol=2e-4)


@pytest.mark.slow
def test_a_beddington_deangelis_pair_with_jumps():
    """Without predators the prey's mean is its rate of growth when rare, over b."""
    text = """
        dx = x[a − b x − c y/(m₁ + m₂x + m₃y)]dt + α x dW₁ + h₁ x dÑ₁
        dy = y[−d + f x/(m₁ + m₂x + m₃y)]dt − β y dW₂ + h₂ y dN₂
    """
    params = dict(a=1, b=0.5, c=1, m1=1, m2=0, m3=1, d=0.5, f=0.4, alpha=0.3, beta=0.2)
    model = typed(text, params | {"h1": 0.3, "h2": -0.2, "jump_rate1": 1, "jump_rate2": 0.5})
    prey = 1 - 0.045 + np.log(1.3) - 0.3
    rate = pp.invasion_rate(model, "y", 400, 0.125, paths=64)
    assert_near(rate.value, rate.se, 0.8 * prey - 0.52 + 0.5 * np.log(0.8), 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "field"),
    [
        (
            """f(u, a, b) = a u/(1 + b u)
            x' = x(1 − x) − f(x, 5, 3) y
            y' = f(x, 5, 3) y − f(y, 0.1, 2) z − 0.4y
            z' = f(y, 0.1, 2) z − 0.01z""",
            lambda x, y, z: [
                x * (1 - x) - 5 * x * y / (1 + 3 * x),
                5 * x * y / (1 + 3 * x) - 0.1 * y * z / (1 + 2 * y) - 0.4 * y,
                0.1 * y * z / (1 + 2 * y) - 0.01 * z,
            ],
        ),
        (
            """dx/dt = 2x(1 − x)(x − 0.1)/(1 + 3y) − (1 − e^(−x)) y
            dy/dt = 0.8(1 − e^(−x)) y − 0.4y""",
            lambda x, y: [
                2 * x * (1 - x) * (x - 0.1) / (1 + 3 * y) + np.expm1(-x) * y,
                -0.8 * np.expm1(-x) * y - 0.4 * y,
            ],
        ),
    ],
    ids=["food chain", "fear and Allee"],
)
def test_against_another_solver(text, field):
    model = typed(text)
    u0 = [0.8, 0.1, 8][: len(model.states)]
    exact = solve_ivp(lambda _, u: field(*u), (0, 10), u0, rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(pp.simulate(model, u0, 10, 0.01).final[0], exact, rtol=5e-4)


def test_a_maturation_delay():
    model = typed("dx/dt = b e^{−2dτ} x(t − 2τ) − x²", {"b": 2, "d": 0.3, "τ": 1})
    assert pp.simulate(model, [1], 60, 0.05).final.item() == pytest.approx(1.0976233, rel=1e-3)


@pytest.mark.slow
def test_an_epidemic_with_shared_noise_is_rerun_from_its_file(tmp_path):
    text = "dS = (γI − βSI) dt − σSI dB\ndI = (βSI − γI) dt + σSI dB"
    model = typed(text, {"beta": 1, "gamma": 0.5, "sigma": 0.1})
    run = {"u0": (0.5, 0.5), "t1": 200, "dt": 0.125, "burn_in": 20, "out": tmp_path / "sis.nc"}
    found = pp.sweep(model, {"sigma": [0, 0.6]}, **run)
    exact = [[0.5, 0.5], [41 / 73, 32 / 73]]
    assert_near(found.time_average, found.time_average_se, exact, 1e-4)
    assert pp.rerun(run["out"]).equals(found)


@pytest.mark.slow
def test_patches_with_dispersal_under_one_weather():
    """With one Brownian motion, the total of two like patches is a geometric one."""
    text = "dx = [r x + D(y − x)] dt + s x dB\ndy = [r y + D(x − y)] dt + s y dB"
    model = typed(text, {"r": 0.3, "D": 1, "s": 0.5}, {"both": ["x", "y"]})
    x, y = np.asarray(pp.simulate(model, (1, 0), 2, 0.01, paths=4000).final, float).T
    np.testing.assert_allclose(y / x, np.tanh(2), rtol=1e-3)
    assert_mean(np.log(x + y), 2 * (0.3 - 0.125))


@pytest.mark.slow
def test_square_root_noise_and_the_usual_options():
    feller = typed("dX = r X dt + s √X dB", {"r": 0.5, "s": 1})
    assert_mean(pp.simulate(feller, [1], 4, 0.05, paths=20_000).final == 0, 0.3145798)
    marks, regimes = pp.LogNormal([0.1], [0.2]), pp.Regimes([{}, {"s": 0}], [[0, 1], [0, 0]])
    text, params = "dx = s x dB + γ₁ x dN", {"s": 1, "jump_rate": 2}
    model = typed(text, params, gamma=marks, regimes=regimes)
    assert_mean(pp.simulate(model, [1], 4, 0.05, paths=20_000).log_final, 0.8 + np.expm1(-4) / 2)
