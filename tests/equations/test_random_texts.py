"""Random models are printed, damaged and read back."""

import contextlib
import math
import os
import random
import re
import warnings

import numpy as np
import pytest
from printed_models import PAST, STATES, TIME, Author

import jaxpp as pp
from jaxpp._equations.recipe import Recipe
from jaxpp._equations.translation import translate
from jaxpp._equations.tree import value_of

ROUNDS = int(os.environ.get("JAXPP_RANDOM_MODELS", 1))


def understood(text, params):
    return translate(Recipe(text, params, [], [], False)).source


def values_of(typed, params):
    def leaf(kind, name):
        if kind == "state":
            return STATES.get(name.replace("_", ""), 0.5)
        return params[name] if kind == "param" else {"past": PAST, "time": TIME}[kind]

    with np.errstate(all="ignore"):
        rows = typed.system.equations.values()
        return [{name: float(value_of(x, leaf, np)) for name, x in row.items()} for row in rows]


@pytest.mark.parametrize("style", range(3))
def test_a_printed_model_reads_back(style):
    for seed in range(100 * ROUNDS):
        text, params, values = Author(random.Random(seed), style).system()
        found = values_of(understood(text, params), params)
        assert found == [pytest.approx(x, rel=1e-9) for x in values], text
    # The whole model has that drift too, where the past is as the present.
    text, params, values = next(
        x for k in range(99) if "tau" not in (x := Author(random.Random(k), style).system())[1]
    )
    drift = pp.Model.from_equations(text, params).drift(list(STATES.values()), TIME)
    np.testing.assert_allclose(drift, [x["t"] for x in values], rtol=1e-4)


def damaged(text, rng, bits):
    for _ in range(rng.randint(1, 2)):
        i, j = rng.randrange(len(text)), rng.randrange(len(text))
        new = rng.choice([rng.choice(bits), "", text[j : j + rng.randrange(12)]])
        text = text[:i] + new + text[i + rng.randrange(3) :]
    return text


@pytest.mark.slow
def test_damaged_text_gives_a_model_that_reads_back_or_a_clear_refusal():
    bits = [
        *"()[]{}=+-*/^,.;#'_~²₁⁻√ \n\0\u0303é٣½|!<∫∑∞$&%\\⟮ⅆ",
        "(t)",
        "(t-",
        "dt",
        "dB",
        "dN",
        "ln",
    ]
    bits += [
        "e^",
        "1e9",
        "f=",
        r"\frac",
        r"\left",
        r"\sum_{j=1}^2",
        r"\int_0^1",
        "ds",
        "x(0)=",
        "i=1,2",
    ]
    models = 0
    for seed in range(1500 * ROUNDS):
        rng = random.Random(seed)
        text, params, _ = Author(rng, seed % 3).system()
        text = damaged(text, rng, bits)
        try:
            typed = understood(text, params)
        except ValueError as error:
            assert re.match(
                r"equations, line \d+, column \d+: |params has|The eq|jump_r", str(error)
            ), text
            continue
        models += 1
        again = understood("\n".join(typed.equations()), params)
        assert again.equations() == typed.equations() and typed.equations(latex=True), text
    assert 100 * ROUNDS < models < 1000 * ROUNDS


def test_damaged_text_means_what_it_plainly_says():
    """Where Python can read the damaged text too, the two must agree."""
    whole = "x*(a - b*x/(1 + x**2)) + exp(-a*x)*sqrt(b + x)/2.5 + (a + 1e-1)*x**b"
    scope, compared = {"exp": math.exp, "sqrt": math.sqrt, "x": STATES["x"]}, 0
    for seed in range(1500 * ROUNDS):
        right, params = (
            damaged(whole, random.Random(seed), [*"()+-*/. abx12", "**"]),
            {"a": 0.3, "b": 1.7},
        )
        with contextlib.suppress(ValueError):
            found = values_of(understood(f"x' = {right}", params), params)[0]["t"]
            with (
                warnings.catch_warnings(),
                contextlib.suppress(SyntaxError, TypeError, NameError, ArithmeticError),
            ):
                warnings.simplefilter("ignore")
                plain = eval(right, scope | params)
                compared += 1
                assert isinstance(plain, complex) or found == pytest.approx(plain, rel=1e-9), right
    assert compared > 150 * ROUNDS
