"""What the text means, and what is said of a text that has no one meaning."""

import pickle
import random

import numpy as np
import pytest
from helpers import FIG4

import jaxpp as pp
from jaxpp._execution.grid import parse_grid

typed = pp.Model.from_equations
WU_YUAN = """
    dx = [x(r − a x) − b x z/(1 + m x)] dt + σ₁ x dB₁ + γ₁ x dÑ
    dy = [k b x z/(1 + m x) − (D + d1) y] dt + σ₂ y dB₂ + γ₂ y dÑ
    dz = (D*y - d2*z) dt + sigma3*z dB3 + gamma3*z dÑ
"""


@pytest.mark.parametrize(
    "text",
    [
        "dx = x(r − αx) dt",
        "dx(t) = x(t)[r - alpha x(t)]dt.",
        "dx/dt = r*x - alpha*x**2  # logistic",
        "x′(t) = rx − α x²,",
        "ẋ = x·{r –\r\n α×x}",
        "dx_t = r x_t dt\n  - α x(t−)^2 dt",
        "f(v) = α v^2; g = r x\ndx/dt = g - f(x)",
        "r0(t) = r (sin(2πt)^2 + cos(2πt)²)\ndx/dt = x r0(t) - α e^{2 ln x}",
        "dx/dt = (r/α - x) α √(x²)",
    ],
)
def test_spellings(text):
    model = typed(text, {"r": 1.5, "alpha": 0.25})
    assert model.states == ("x",) and model.drift([2.0], 0.3)[0] == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "params", "words"),
    [
        ("dx = x(r - x) dt", "", "line 1, column 8: r is unknown. Add it to params"),
        ("dx/dt = r x", "r q", "'q', which the equations do not use"),
        ("f = 2\ndx/dt = x", "", "line 1, column 1: f is defined, but never used"),
        ("\ndx/dt = x - h", "h", "line 2, column 13: the term -h could take x below 0"),
        ("dx/dt = x - h", "h=0", "could take x below 0"),
        ("dx/dt = a/b x", "a b", "under the fraction bar"),
        ("dx/dt = abx", "a b ab", r"may be ab\*x or a\*b\*x"),
        ("dN = N dt - N dN", "d", r"may be dN or d\*N"),
        ("dx/dt = x(t + 1)", "", "at a time, or a product"),
        ("dx/dt = e x", "", "e is unknown"),
        ("dx/dt = e^-a x", "a", "in the exponent or after it"),
        ("dx/dt = √x a", "a", "Bracket the argument"),
        ("dx = r x - x^2 dt", "r", r"r\*x has no dt"),
        ("dx/dt = x (2.1)", "", "if it is a label"),
        ("dx = x dt x dB", "", r"Is a \+ missing"),
        ("dx/dt = 0,5 x", "", "decimals with a point"),
        ("dx/dt = x(1 - x", "", "column 10: this bracket is not closed"),
        ("dx = x dÑ", "", "needs their rate, jump_rate"),
        ("dx = -2x dN", "jump_rate", "jump size -2 must be > -1"),
        ("f = g; g = f; dx/dt = f", "", "defined through itself"),
        ("dx/dt = __import__('os')", "", "follows no name"),
        ("dx/dt = x^9^9^9", "", "limit for a power"),
        ("dx/dt = " + "(" * 31 + "x" + ")" * 31, "", "limit is 30 brackets"),
        ("dx/dt = " + "x^" * 5000 + "x", "", "limit"),
        ("dx/dt = " + "x+" * 30_000 + "x", "", "limit is 50,000 characters"),
        ("".join(f"f{k} = f{k + 1} + f{k + 1};" for k in range(18)) + "f18=x; x'=f0", "", "limit"),
    ],
    ids=lambda x: x[:24],
)
def test_mistakes(text, params, words):
    with pytest.raises(ValueError, match=words):
        typed(text, {name.removesuffix("=0"): int("=" not in name) for name in params.split()})


def test_every_parameter_keeps_its_name():
    """Here gamma1 is a rate of recovery, and sigma1 is the noise of the second state."""
    text = "dS = (γ₁ I - β S I) dt + α S dB1\ndI = (β S I - γ₁ I) dt + σ₁ I dB2"
    model = typed(text, {"β": 1, "alpha": 0.1, "gamma1": 3, "sigma1": 0.2})
    changed = model.replace(sigma1=0.4, alpha=0.3, gamma1=2)
    assert changed.sigma.tolist() == [0.3, 0.4] and changed.drift((1, 1)).tolist() == [1, -1]
    quiet = pickle.loads(pickle.dumps(changed.deterministic()))
    assert not quiet.sigma.any() and quiet.drift((1, 1)).tolist() == [1, -1]
    assert model.replace(**{"σ₁": 0.4}, beta=2).parameters.items() >= {"β": 2}.items()
    assert list(parse_grid(model, {"α": [1], "sigma_1": [2]}).axes) == ["alpha", "sigma1"]
    for change in ({"sigma2": 0.5}, {"sigma": (0.5, 0.5)}):
        with pytest.raises(ValueError, match="would be ignored"):
            model.replace(**change)


def test_a_model_shows_what_it_understood():
    model = typed(WU_YUAN, FIG4.parameters, FIG4.species)
    assert "dz = (D*y - d2*z) dt + sigma3*z dB3 + gamma3*z dÑ" in repr(model)
    assert r"\frac{b\,x\,z}{1 + m\,x}" in model._repr_latex_() and model._repr_html_() is None
    assert r"\frac{b\,x\,z}{1 + m\,x}" in FIG4._repr_latex_() and FIG4.equations is None


def random_term(rng, depth):
    """Positive; its text, and its value at x = 0.7, y = 1.9 with the parameters below."""
    if not depth:
        leaves = {"x": 0.7, "y(t)": 1.9, "α": 0.3, "k_1": 2.0, "k₂": 1.1, "(a/2)": 0.25}
        return rng.choice(list(leaves.items()))
    (a, u), (b, v) = (random_term(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice(
        [
            (f"[{a} + {b}]", u + v),
            (f"({a}·{b})", u * v),
            (f"({a}[{b}])", u * v),
            (f"({a}/{b})", u / v),
            (f"({a}²)", u**2),
            (f"({a}^-0.5)", u**-0.5),
            (f"exp(−{a})", np.exp(-u)),
            (f"max({a}, {b})", max(u, v)),
        ]
    )


@pytest.mark.parametrize("seed", range(12))
def test_random_models_read_back(seed):
    rng, params = random.Random(seed), {"alpha": 0.3, "k1": 2, "k2": 1.1, "a": 0.5}
    (gain, f), (loss, g) = random_term(rng, 4), random_term(rng, 4)
    model = typed(f"dx = ({gain} − x*{loss}) dt\ny' = y(α + k1 + k2 + a)", params)
    again = typed(model.equations, params)
    assert again.equations == model.equations
    for each in (model, again):
        np.testing.assert_allclose(each.drift((0.7, 1.9)), [f - 0.7 * g, 7.41], 1e-4, 1e-5)


@pytest.mark.parametrize(
    ("text", "plain", "params"),
    [
        ("dx = x(1 − x) dt + σx²(t)dB(t)", "dx = x(1 − x) dt + σ*x^2 dB", {"sigma": 0.3}),
        ("x' = x(1 − x^{2}(t − τ))", "x' = x(1 − (x(t − τ))^2)", {"tau": 0.5}),
        ("N' = N(1 − aN^{θ}(t))", "N' = N(1 − a*N^θ)", {"a": 2, "theta": 0.5}),
        ("x' = {x}(t)(1 − x)", "x' = x(1 − x)", {}),
        ("X' = X_t(1 − X_{t-τ})", "X' = X(1 − X(t − τ))", {"tau": 0.5}),
        ("X' = X_{t-}(1 − X)", "X' = X(1 − X)", {}),
        ("S' = D(S^0 − S)", "S' = D(S0 − S)", {"D": 2, "S0": 3}),
        ("S' = DS⁰ − DS", "S' = D*S0 − D*S", {"D": 2, "S0": 3}),
        ("x' = x(x^{*} − x)", "x' = x(x_star − x)", {"x_star": 3}),
        ("x' = x(2a) − x²", "x' = x*2*a − x²", {"a": 3}),
    ],
)
def test_a_script_is_no_factor(text, plain, params):
    assert typed(text, params).equations == typed(plain, params).equations


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("{a}(t) x", r"this \(t\) may be an argument or a factor"),
        ("x(1 − a^2(t) x)", r"this \(t\) may be an argument or a factor"),
        ("x(a − x[t−1])", "may be x at a time, or a product"),
        ("x(a − x_{i+1})", "neither a time nor plain"),
        ("a(x^0 − x)", "x0 is unknown"),
        ("x(1 − xᵃ)", r"Write \^a for a power"),
        ("x − a x² (1a)", "the equation's number or a factor"),
        ("1·25 x − a x²", r"Write 1.25 or 1\*25"),
        ("x(2 − e^ax)", r"Write e\^\(ax\), or e\^\(a\)\*x"),
        ("x ln a/x", r"Write ln\(a/b\) or ln\(a\)/b"),
    ],
)
def test_what_only_looks_like_a_product_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        typed(f"x' = {right}", {"a": 2})
