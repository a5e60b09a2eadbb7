"""What papers print, beside the same model in plain text."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from jaxpp._equations.recipe import Recipe
from jaxpp._equations.translation import translate

typed = pp.Model.from_equations


def understood(text, names=""):
    params = {x.partition("=")[0]: float(x.partition("=")[2] or 0.5) for x in names.split()}
    return translate(Recipe(text, params, [], [], False)).source.equations()


PAIR = "dx1 = x1*(r1 - a12*x2) dt + s1*x1 dB1; dx2 = x2*(r2 - a21*x1) dt + s2*x2 dB2"
SAME = [
    (r"\frac{dx}{dt} = rx\left(1-\frac{x}{K}\right)", "x' = r*x*(1 - x/K)", "r K"),
    (r"\frac{\mathrm{d}}{\mathrm{d}t} x(t) = r x", "x' = r*x", "r"),
    (r"\dot{x}_1 = r x_1 - \frac12 x_1^2", "x1' = r*x1 - x1^2/2", "r"),
    (r"\frac{dx(t)}{x(t)} = (r - x)dt + \sigma dw_1", "dx = x*(r - x) dt + x*σ dw1", "r sigma"),
    (r"x^{\prime} = r x + \sigma x \dot{B}(t)", "dx = r*x dt + σ*x dB", "r sigma"),
    (r"d x(t)=(r-d x) x d t+\sigma x d B_{1}(t)", "dx = (r - d*x)*x dt + σ*x dB1", "r d sigma"),
    (r"dN = (b - dN)dt + \sigma N dE_1", "dN = (b - d*N) dt + σ*N dE1", "b d sigma"),
    (r"dX_t = aX^2_t dt + X_t dW^1_t + X_{t-} dB_t^V", "dX = a*X^2 dt + X dW1 + X dB_V", "a"),
    (r"S' = \Lambda - d_S S - dS", "S' = Lambda - d_S*S - d*S", "Lambda d_S d"),
    (
        r"x' = \hat r x - \tilde{r}_1 x^2 + k^+",
        "x' = r_hat*x - r1_tilde*x^2 + k_plus",
        "r_hat r1_tilde k_plus",
    ),
    (r"x' = \beta^{I} x - x^{\theta}", "x' = beta_I*x - x^θ", "beta_I theta=2"),
    (r"x' = r(t) x - \sqrt[3]{x^{4}}", "x' = r*x - (x^4)^(1/3)", "r"),
    (r"x' = x \mathbb{1}_{\{t > 5\}} - |x - 1| x", "x' = x*(t > 5) - abs(x - 1)*x", ""),
    ("x' = x(1 < t <= 2)", "x' = x*(1 < t)*(t ≤ 2)", ""),
    (r"\eqalign{x' &= -x \cr y' &= x - y \cr}", "x' = -x; y' = x - y", ""),
    (
        r"dx = a x N^{A}(dt, du) + \int_U b x \tilde{N}^B(dt, du)",
        "dx = a*x dN_A + b*x dÑ_B",
        "a b jump_rate",
    ),
    ("𝑑𝑥 = 𝑟𝑥 𝑑𝑡", "dx = r*x dt", "r"),
    ("(2.1)  dx = r x dt (2.2)", "dx = r*x dt", "r"),
    ("x' = a x − x²     (1a)", "x' = a*x - x^2", "a"),
    ("x' = a1_11 x − a11_1 x²", "x' = a1_11*x - a11_1*x^2", "a1_11 a11_1"),
    (r"x' = -x, \quad x(0) = x_0 > 0, \; t \in [0, \infty)", "x' = -x", ""),
    (
        r"x' = -x \\ y' = -y \text{ with } (x(0), y(0)) = (1, 2)",
        "x' = -x; y' = -y; x(0) = 1; y(0) = 2",
        "",
    ),
    (
        "dU = (V − U) dt − √U dW, and dV = −dU",
        "dU = (V − U) dt − √U dW; dV = -(V - U) dt + √U dW",
        "",
    ),
    (r"\newcommand{\f}[1]{\frac{#1}{1+#1}} x' = \f{x} - x % a comment", "x' = x/(1 + x) - x", ""),
    (r"x' = x R(x(t)), \text{ where } R(x) = 1 - x", "x' = x*(1 - x)", ""),
    (
        r"dx_i = x_i\Big(r_i - \sum_{j=1, j \neq i}^n a_{ij} x_j\Big)dt + s_ix_idB_i,"
        r"\; i = 1, \dots, n",
        PAIR,
        "r1 r2 a12 a21 s1 s2 n=2",
    ),
    (
        r"dx_i = x_i g_i(x) dt + s_i x_i dB_i \\"
        r"g_i(x) = r_i - \sum_{j \ne i} a_{ij}x_j \quad (i=1,2)",
        PAIR,
        "r1 r2 a12 a21 s1 s2",
    ),
    ("dxᵢ = xᵢ(rᵢ − ∑_{j≠i} aᵢⱼxⱼ) dt + sᵢxᵢ dBᵢ, 1 ≤ i ≤ 2", PAIR, "r1 r2 a12 a21 s1 s2"),
    (
        r"x_1' = -x_1 \\ x_i' = x_{i-1} - x_i, \ i = 2, 3",
        "x1' = -x1; x2' = x1 - x2; x3' = x2 - x3",
        "",
    ),
    (
        r"dx = x(t^-)\left[(1 - x)dt + \int_Y \gamma(u) \tilde N(dt,du)\right]",
        "dx = x*(1 - x) dt + x*γ dÑ",
        "gamma jump_rate",
    ),
    (
        r"x' = \int_{t-\tau}^t e^{-a(t-s)} x(s)\,ds - x",
        "x' = ∫_0^τ exp(-a*s) x(t - s) ds - x",
        "a tau",
    ),
    (r"x' = \int_{-\tau}^0 x(t+\theta) d\theta - x", "x' = ∫₀^τ x(t - s) ds - x", "tau"),
]


@pytest.mark.parametrize(("printed", "plain", "names"), SAME, ids=lambda x: x[:30])
def test_a_notation_means_what_plain_text_does(printed, plain, names):
    lines = understood(printed, names)
    names = names.replace(" n=2", "")
    assert lines == understood(plain, names) == understood("\n".join(lines), names)


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ("x' = x(1 − delay(x, tau))", "tau", r"x\(t - tau\)"),
        ("x' = x heav(t − 5)", "", r"\(t > 5\)"),
        ("dx <- r x", "r", "Write = in its place"),
        ("dx = x dt + x dL", "", "stable noise"),
        (r"dx = x dt + x\,dB^H", "", "fractional"),
        (
            r"dx = \int_{|z|<1} x \tilde N(dt,dz) + \int_{|z| \geq 1} x N(dt,dz)",
            "jump_rate",
            "infinite rate",
        ),
        (r"dx = x dt + x \circ dB", "", "Stratonovich"),
        (r"x' = r(\xi(t)) x", "r", "give regimes="),
        (r"x' = r(t) x - r(t - 1) x^2", "r", "at a time, or a product"),
        ("$x' = x^12$", "", "only one digit"),
        ("$x' = {1 + x}^2$", "", "whole sum"),
        (r"x' = \foo x", "", r"line 1, column 6: \\foo is not read"),
        (r"x' = -x, \quad t \neq nT", "", "impulses="),
        (r"x' = x \sin 2\pi t", "", "Bracket the argument"),
        (r"x' = \int_0^t x(s) ds", "", "must keep its length"),
        (r"x' = \int_0^\infty e^{-s^2} x(t-s) ds", "", "finite limit"),
        ("x' = x f(x)", "", r"f seems to be a function"),
        (r"dx_i = -x_i dt, i = 1, \dots, n", "", r"dict\(n=\.\.\.\)"),
    ],
    ids=lambda x: x[:30],
)
def test_refusals_name_the_fix(text, names, message):
    with pytest.raises(ValueError, match=message):
        understood(text, names)


def test_one_message_lists_all_that_is_missing_as_a_dict_to_fill_in():
    text = r"""dS = (\Lambda - \beta SI - \mu S) dt - \sigma_{1} S dB \\
        dI = (\beta SI - \lambda I - \bar r I^2 + I^* e^{-a t}) dt
            + \int_Y \gamma(u) I \tilde N(dt,du)"""
    with pytest.raises(ValueError) as caught:
        typed(text, {"mu": 1})
    (structure,) = re.findall(r"dict\(.*?\)", str(caught.value))
    params = eval(structure.replace("...", "0.5"))
    assert set(params) == set("Lambda beta sigma1 λ r_bar I_star a gamma jump_rate".split())
    assert typed(text, params | {"mu": 1}).states == ("S", "I")


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"f{k}(u) = f{k + 1}(u) + f{k + 1}(2 u);" for k in range(19))
        + "f19(u) = u; x' = f0(x)",
        "x' = " + "∑_{i=1}^200 ∑_{j=1}^200 ∑_{k=1}^200 x",
        "".join(
            rf"\def\{a}{{\{b}\{b}\{b}}}"
            for a, b in zip("abcdefghijklmn", "bcdefghijklmno", strict=True)
        )
        + r"\def\o{x} x' = \a",
        r"\def\a{\a} x' = \a",
        "x' = " + "{" * 5000 + r"\alpha" + "}" * 5000,
    ],
    ids=lambda x: x[:20],
)
def test_the_limits_on_size_hold_once_the_text_is_written_out(text):
    with pytest.raises(ValueError, match="limit"):
        typed(text)


def test_families_take_arrays_and_starts():
    text = r"\dot x_i = x_i (r_i - \sum_{j=1}^n a_{ij} x_j), \quad x_i(0) = 2 b_i, i = 1, \ldots, n"
    rng = np.random.default_rng(0)
    a, r, u = rng.random((11, 11)), rng.random(11), rng.random(11)
    model = typed(text, {"a": a, "r": r, "n": 11, "b": u})
    assert model.states[-1] == "x11" and model.a1_11 == a[0, 10] and "n" not in model.parameters
    np.testing.assert_allclose(model.drift(u), u * (r - a @ u), rtol=1e-4)
    assert f"x1(0) = 2*{u[0]}" in model.equations


def test_coefficients_may_switch_or_be_functions():
    chain = pp.Regimes([{"r": 1.0}, {"r": -1.0}], [[0, 1], [2, 0]])
    model = typed(r"dx = x[r(\xi(t)) - a(\xi(t)) x] dt", {"a": 2}, regimes=chain)
    assert model.r_regime2 == -1 and model.drift([2])[0] == -6
    model = typed("x' = x(r(t) − g(x))", {"r": jnp.cos, "g": lambda x: x**2})
    assert model.drift([2], np.pi)[0] == pytest.approx(-10)


@pytest.mark.parametrize(
    ("text", "lacking"),
    [
        (r"dx = x(1 - y)dt \\ dy = \left[ c x y - d y \right] dt", ["c", "d"]),
        (r"dx = a x N^A(dt, du) + x \tilde N^B(dt, du)", ["a", "jump_rateA", "jump_rateB"]),
    ],
)
def test_filling_in_the_listed_names_gives_a_model(text, lacking):
    listed = ", ".join(f"{name}=..." for name in lacking)
    with pytest.raises(ValueError, match=re.escape(f"dict({listed})")):
        typed(text, {})
    model = typed(text, dict.fromkeys(lacking, 0.5))
    assert all(name in model.equations or name.startswith("jump") for name in lacking)


def test_what_may_be_a_past_value_is_pointed_out():
    with pytest.raises(ValueError, match=r"write x\(t - τ\)"):
        typed(r"x' = x_\tau - x^2", {})
