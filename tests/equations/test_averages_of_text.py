"""The text of `average=`, which may read what the equations define."""

import pickle

import numpy as np
import pytest
from helpers import assert_near

import jaxpp as pp
from jaxpp._equations.averages import expression_of, stored_average
from jaxpp._model.model import values_of


@pytest.fixture(scope="module")
def fishery():
    text = "f(v) = e v; H = f(x); dx = (x(1 − x) − H) dt + σ x dB"
    return pp.Model.from_equations(text, {"e": 0.3, "sigma": 0.4})


def at_two(expression, model):
    return expression.on_host(np.array([[2.0]]), values_of(model)).item()


@pytest.mark.parametrize(
    ("text", "expected"), [("H", 0.6), ("H/x + f(x²)", 1.5), ("e e^(−x)", 0.3 * np.exp(-2))]
)
def test_an_average_reads_definitions_and_survives_its_record_and_pickling(fishery, text, expected):
    expression = expression_of(fishery, text)
    recorded = expression_of(fishery, stored_average(fishery, expression.record()))
    for each in (expression, recorded, pickle.loads(pickle.dumps(expression))):
        assert at_two(each, fishery) == pytest.approx(expected)


def test_a_stored_average_that_was_guessed_at_keeps_its_meaning(fishery):
    stored = expression_of(fishery, stored_average(fishery, "e^(−x) + e^2"))
    assert at_two(stored, fishery) == pytest.approx(0.3**-2 + 0.3**2)


def test_a_definition_may_read_an_auxiliary_variable_but_not_the_past_or_a_mark():
    text = """dr = −r dt + dW; G = r x; P = x(t − 1); J = γ₁ x
        dx = (G + P − x²) dt + J dN"""
    model = pp.Model.from_equations(text, {"gamma1": pp.Uniform(0, 1), "jump_rate": 1})
    assert expression_of(model, "G") == expression_of(model, "r x")
    for name, message in (("P", "past state"), ("J", "drawn for each jump")):
        with pytest.raises(ValueError, match=message):
            expression_of(model, name)


@pytest.mark.slow
def test_the_long_run_average_of_a_definition_is_rerun(fishery):
    result = pp.long_run(fishery, average="H")
    assert_near(result.value, result.value_se, 0.3 * (0.7 - 0.08), 2e-3)
    assert pp.rerun(result).equals(result)
