"""Text with two readings is refused, and the advice leads to each of them."""

import json
import math
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from jaxpp._equations.recipe import Recipe
from jaxpp._equations.translation import translate
from jaxpp._equations.tree import value_of
from jaxpp._io.run_record import restore_model

X, TIME = 0.7, 2.0


def understood(text, params):
    return translate(Recipe(text, params, [], [], False)).source


def drift(text, params):
    """Of the first state, with every state at X, now and in the past."""

    def leaf(kind, name):
        return params[name] if kind == "param" else TIME if kind == "time" else X

    first, *_ = understood(text, params).system.equations.values()
    return float(value_of(first["t"], leaf, np))


def refusal(text, params):
    with pytest.raises(ValueError) as caught:
        understood(text, params)
    return str(caught.value)


def short(value):
    return str(value)[:32]


@pytest.mark.parametrize(
    ("text", "params", "readings"),
    [
        ("x' = x(2.4 × 10−8 − x)", {}, ["10^(-8)", "10.0 - 8"]),
        ("x' = x(2.4 × 10 − 8 − x)", {}, ["10^(-8)", "10.0 - 8"]),
        ("x' = x(2.4*10-8 - x)", {}, ["10^(-8)", "10.0 - 8"]),
        ("x' = x(1 − 10–3 x)", {}, ["10^(-3)", "10.0 - 3"]),
        (r"x' = 2.4 \times 10-8 x", {}, ["10^(-8)", "10.0 - 8"]),
        ("x' = x(2 × 106 − x)", {}, ["10^6", "* before 106"]),
        ("x' = x(1.5·1012 − x)", {}, ["10^12", "* before 1012"]),
        ("x' = x(2 × 10 6 − x)", {}, ["^ before it", "* if it is a factor"]),
        ("x' = x(1 − x)2", {}, ["^ before it", "* if it is a factor"]),
        ("x' = x − x2", {}, ["x^2", "a state"]),
        ("x' = x(1 − K−1 x)", {"K": 2}, ["^(-...)", "difference"]),
        ("x' = x(1 − x K−1)", {"K": 2}, ["^(-...)", "difference"]),
        ("x' = x(1 + x)−1 − x", {}, ["^(-...)", "difference"]),
        ("w = π/6; x' = π + x cos(w t)", {"pi": 0.3}, ["3.14159", "(pi)"]),
        ("x' = x + x Γ(t)", {}, ["dB/dt", "Γ(t + 0)"]),
        ("x' = x(1 − x/2 × 10⁶)", {}, ["a/(2 × 10^n)", "(a/2) × 10^n"]),
        ("x' = x + x ξ(t)", {"xi": 0.1}, ["dB/dt", "without the time"]),
        ("x' = x(e⁻x − 1)", {"e": 2}, ["exp(-...)", "difference"]),
        ("x' = x(be−dτ − x)", {"b": 1, "e": 1, "d": 1, "tau": 1}, ["exp(-...)", "difference"]),
        ("x' = x(e b e-d)", {"b": 1, "e": 1, "d": 1}, ["exp(-...)", "difference"]),
        ("x' = x(1  x/K)", {"K": 2}, ["Type that sign", "* for a product"]),
        ("x' = x(r \u00ad x)", {"r": 2}, ["Type -", "delete it"]),
        ("x' = x(r \x1d x)", {"r": 2}, ["Type -", "delete it"]),
        ("x' = x(r \x02 x)", {"r": 2}, ["a minus"]),
        ("x' = x(r þ x)", {"r": 2}, ["stand for +"]),
        ("dY_t = Y_t(1 − Yt) dt", {}, ["Y_t", "Y*t"]),
        ("dY = Y(1 − Y t) dt + Y dB_t", {}, ["Y_t", "Y*t"]),
        ("dY = Y(1 − Y) dt + Yt dBt", {}, ["Y_t", "Y*t"]),
        ("dY = Y(1 − Yₜ) dt", {}, ["Y_t", "Y*t"]),
        ("x' = x(r_t − rt x)", {"r": 1}, ["r_t", "r*t"]),
        (r"x' = D x - \mathcal{D} x^2", {"D": 1}, ["calligraphic D", "plain D", "two", "one"]),
        (r"x' = D_1 x - {\cal D}_1 x^2", {"D1": 1}, ["calligraphic", "plain"]),
        (r"x' = \mathbf{a} x - \mathfrak{a} x^2", {"a": 1}, ["bold a", "fraktur a"]),
        (r"x' = \underline{r} x - r x^2", {"r": 1}, ["underlined r", "plain r"]),
        (r"x' = \epsilon x - \varepsilon x^2", {"epsilon": 1}, ["variant", "plain"]),
        (r"x' = \theta x - \vartheta x^2", {"theta": 1}, ["variant", "plain"]),
        (r"x' = a_\phi x - a_\varphi x^2", {"a_phi": 1}, ["variant", "plain"]),
        (r"x' = \ell x - l x^2", {"l": 1}, ["variant", "plain"]),
        (r"\dot{\mathcal{R}} = -R", {}, ["calligraphic", "plain"]),
        (r"dx = x dW + x^2 d\mathcal{W}", {}, ["calligraphic", "plain"]),
        ("x' = 𝒟x − Dx²", {"D": 1}, ["script D", "plain D"]),
        ("x' = ℛx − Rx²", {"R": 1}, ["script", "plain R"]),
        ("x' = ϵx − εx²", {"epsilon": 1}, ["variant", "plain"]),
        ("x' = x(e − e^0.5 x)", {"e": 0.3}, ["exp(...)", "(e)^"]),
        ("x' = x(e − e^θ x)", {"e": 0.3, "theta": 2}, ["exp(...)", "(e)^"]),
        ("x' = x(e^(−x) − x)", {"e": 0.3}, ["exp(...)", "(e)^"]),
        ("x' = x(e − e^ax)", {"e": 0.3, "a": 1}, ["e^(ax)", "e^(a)*x"]),
        ("x' = x(sin(pi t/6) − x)", {"pi": 0.3}, ["3.14159", "(pi)"]),
        ("x' = π − x/√(2π)", {"pi": 0.3}, ["3.14159", "(pi)"]),
        ("i' = p − pi", {"p": 0.3}, ["π", "p*i"]),
        ("x' = f(x)", {"f": 2}, ["f*x", "f(x) = ..."]),
        ("x' = f (x(t)) − x", {"f": 2}, ["f*x", "f(x) = ..."]),
        ("x' = f(x(t − 1)) − x", {"f": 2}, ["f*x", "f(x) = ..."]),
        (r"x' = \beta(v) x", {"beta": 1, "v": 2}, ["β*v", "β(x) = ..."]),
        ("p = x/(1 + x); x' = p(x) − x", {}, ["p*x", "p(x) = ..."]),
        ("S' = d − d_S S − dS", {"d": 1, "d_S": 2}, ["d_S", "d*S"]),
        ("S' = d + d_S − dSS", {"d": 1, "d_S": 2}, ["d_S*S", "d*S*S"]),
        ("x' = x(1 − d x) dt", {"d": 1}, ["dx =", "d*t"]),
        ("u' = u(1 − v); dv = v(u − m)", {"m": 1}, ["dv = (...) dt", "dv/dt"]),
        ("u' = u(1 − v); dv = v(u − m)", {"m": 1, "v": 1}, ["dv = (...) dt", "definition"]),
        ("u' = u(1 − u); dv = v(u − m)", {"m": 1}, ["dv = (...) dt", "definition"]),
        ("u' = u(1 − u); v = u − v", {}, ["dv/dt"]),
        (r"x' = 1 - \underbrace{x + x^2}_{\text{loss}}", {}, ["in brackets", "away"]),
        (r"x' = \num{1,000} x", {}, ["1.000", "1000"]),
        (r"x' = \SI{1}{\per\day} x - \SI{2}{\per\year} x^2", {}, ["not converted"]),
        (r"x' = \SI{5}{\percent} x", {}, ["not converted"]),
        (r"dx = x\,d\overset{\sim}{N}", {}, ["label", "accent"]),
    ],
    ids=short,
)
def test_a_refusal_gives_both_readings(text, params, readings):
    message = refusal(text, params).split("\n")[0]
    assert [x for x in readings if x not in message] == []
    assert not re.search("[Dd]rop it\\.|Remove it", message)


@pytest.mark.parametrize(
    ("text", "params", "expected"),
    [
        ("x' = 2.4 × 10^(-8)", {}, 2.4e-8),
        ("x' = 2.4 × 10⁻⁸ + 2 × 10⁶ x", {}, 2.4e-8 + 2e6 * X),
        ("x' = 2.4 × 10.0 - 8 + 2*106 + 2 × 100", {}, 428),
        ("x' = x(10-2x) + x(10−3x) + x(10 − 4)", {}, X * (26 - 5 * X)),
        ("x' = x(e-d) + x", {"e": 3, "d": 1}, 3 * X),
        ("x' = Γ(t + 0) + (pi)/6", {"pi": 3}, 1.5),
        ("x' = xt", {}, X * TIME),
        ("dY_t = (Y*t + t Y + Y_t t) dt", {}, 3 * X * TIME),
        (r"x' = \mathcal{D} x + \mathcal{D} + \epsilon", {"D": 2, "epsilon": 1}, 2 * X + 3),
        (r"R' = \mathcal{R}_0 \mathit{R} + \mathrm{R} + 𝑅", {"R0": 2}, 4 * X),
        (
            r"y' = e b e^{-d\tau} y(t-\tau)",
            {"e": 0.3, "b": 2, "d": 0.5, "tau": 3},
            0.6 * math.exp(-1.5) * X,
        ),
        ("x' = e e^(r(1 − x))", {"e": 0.3, "r": 2}, 0.3 * math.exp(2 * (1 - X))),
        ("e = 0.3; x' = e e^(−t)", {}, 0.3 * math.exp(-TIME)),
        ("e' = e^2 e^(−t)", {}, X**2 * math.exp(-TIME)),
        ("x' = x (e)^0.5 + (e)^(−x) + exp(0.5)", {"e": 4}, 2 * X + 4**-X + math.exp(0.5)),
        ("x' = pi (1 + sin(pi t/6))", {"pi": 0.3}, 0.3 * (1 + math.sqrt(3) / 2)),
        ("x' = 2 (pi) + x sin((pi) t)", {"pi": 0.3}, 0.6 + X * math.sin(0.6)),
        ("x' = 1 + sin(2 pi t/8)", {"pi": 3.1416}, 2),
        ("x' = f*x + f(1 − x) + f(2x)", {"f": 2}, 2 + 4 * X),
        (r"S' = \frac{3}{1} - d_S S - dS", {"d": 1, "d_S": 2}, 3 - 3 * X),
        (
            r"x' = \underbrace{r x}_{\text{births, at }r} - \overbrace{x^2}^\text{deaths}",
            {"r": 2},
            2 * X - X**2,
        ),
        (r"x' = \underbrace{1 + x}_{a} + 2 \underbrace{(1 + x)}_{b = 1}", {}, 3 + 3 * X),
        (r"x' \overset{\text{def}}{=} \textcolor{red}{x} + \underset{\text{in}}{2 x}", {}, 3 * X),
        (
            r"x' = \num{0.4} x + \num[round-mode=places]{2,5e-1} + \num{10 000}",
            {},
            0.4 * X + 10000.25,
        ),
        (r"x' = \SI{0.4}{\per\day} x^\num{2} + \qty{1d1}{\day}", {}, 0.4 * X**2 + 10),
    ],
    ids=short,
)
def test_text_with_one_reading_has_it_and_reads_back(text, params, expected):
    assert drift(text, params) == pytest.approx(expected, rel=1e-9)
    typed = understood(text, params)
    assert drift("\n".join(typed.equations()), params) == pytest.approx(expected, rel=1e-9)
    printed = r" \\ ".join(typed.equations(latex=True))
    assert drift(printed, params) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "noise", [r"\xi(t)", r"\xi", r"\xi_1(t)", r"\eta_t", r"\zeta(t)", "W'(t)", r"\dot{\omega}"]
)
def test_white_noise_is_not_offered_a_number(noise):
    text = r"\frac{dy}{dt} = g y(1-y) + s y "
    message = refusal(text + noise, {})
    assert "dict(g=..., s=...)" in message and "dB1/dt" in message
    advised = understood(text + "dB1/dt", {"g": 1, "s": 1})
    assert list(advised.system.equations["y"]) == ["t", "B1"]


@pytest.mark.parametrize("right", ["x2", "x H(t − 5)", "erf(2x)", "x_τ", "x e−t"])
def test_what_may_be_no_constant_stays_out_of_the_dict_to_fill_in(right):
    assert "dict(a=...)" in refusal(f"x' = a {right}", {})


def test_only_a_text_whose_reading_has_changed_stores_its_edition():
    """Any other keeps its record, so that an unfinished sweep of it can be resumed."""
    assert "edition" not in understood("x' = e x exp(−x)", {"e": 0.3}).record()
    stored = json.loads(json.dumps(understood("x' = e x e^(−x)", {"e": 0.3}).record()))
    again = translate(Recipe.from_record(stored))
    assert again.source.equations() == ["dx = e*x*exp(-x) dt"]


# The first edition of the reader wrote these, from texts at which it guessed.
STORED = Path(__file__).parent / "stored"
GUESSED = STORED / "guessed.nc"


def test_a_stored_text_that_was_guessed_at_is_still_the_model_that_ran():
    model = restore_model(json.loads(pp.load(GUESSED).attrs["settings"])["model"], None)
    growth = 0.3 + 0.3**-0.5 + 0.3**0.5 + math.sin(0.2 * TIME / 6) + 0.2 - 2 - 20 - 8 + 19 - 0.212
    expected = [growth, 1.5 - 0.1 - 0.1 - 0.01 * TIME - 0.4]
    np.testing.assert_allclose(model.drift((1, 1), TIME), expected, rtol=1e-5)


def test_a_stored_model_with_a_function_is_recognised_once_its_text_is_spelt_out():
    record = json.loads((STORED / "guessed-with-function.json").read_text())
    params = {"e": 0.3, "r": jnp.cos}
    spelt_out = pp.Model.from_equations("dx = x(r(t) − e (e)^(−x)) dt + (e)^0.5 x dB", params)
    assert restore_model(record, spelt_out).drift([1])[0] == pytest.approx(0, abs=1e-6)
    other = pp.Model.from_equations("dx = x(r(t) − e (e)^(−x)) dt + exp(0.5) x dB", params)
    with pytest.raises(ValueError, match="not the one"):
        restore_model(record, other)


@pytest.mark.slow
def test_a_stored_text_that_was_guessed_at_is_rerun():
    np.testing.assert_allclose(pp.rerun(GUESSED).time_average, pp.load(GUESSED).time_average, 1e-4)
