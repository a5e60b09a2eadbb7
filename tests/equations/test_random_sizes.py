"""Random jump sizes, typed as papers print them."""

import json

import numpy as np
import pytest
from helpers import assert_mean

import jaxpp as pp
from jaxpp._io.run_record import as_json, describe_model, restore_model

typed = pp.Model.from_equations
ONE = r"dx = \int_Y \gamma_1(u) x \tilde N(dt, du)"
FAMILY = r"dx_i = \int_Y \gamma_i(u) x_i N(dt, du), \quad i = 1, 2"
LOSS = pp.Uniform(-0.4, 0)


def log_jumps(model):
    """The sum of ln(1 + γ) over the jumps of each path by t = 2, (paths, states)."""
    start = np.ones(len(model.states))
    return np.asarray(pp.simulate(model, start, 2, 0.0625, paths=2000).log_final, float)


def mean_log(low, high):
    """E ln(1 + γ), for γ uniform between low and high."""
    upper, lower = ((1 + end) * np.log1p(end) - end for end in (high, low))
    return (upper - lower) / (high - low)


@pytest.mark.parametrize(
    ("text", "laws", "gamma"),
    [
        (ONE, {"gamma1": LOSS}, LOSS),
        (ONE, {"γ₁": LOSS}, LOSS),
        (FAMILY, {"gamma": LOSS}, LOSS),
        (FAMILY, {"gamma1": LOSS, "gamma2": pp.Uniform(0, 1)}, pp.Uniform((-0.4, 0), (0, 1))),
        (
            FAMILY,
            {"gamma": [pp.Discrete([0.1, 0.2], [1, 3]), pp.Discrete([0.3, 0.4], [1, 3])]},
            pp.Discrete([[0.1, 0.3], [0.2, 0.4]], [1, 3]),
        ),
    ],
)
def test_laws_for_the_states_are_those_of_the_option(text, laws, gamma):
    model = typed(text, laws | {"jump_rate": 1})
    assert (
        describe_model(model)["values"]
        == (describe_model(typed(text, {"jump_rate": 1}, gamma=gamma))["values"])
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "params", "second_mean"),
    [
        (FAMILY, {"gamma1": LOSS, "gamma2": pp.LogNormal(-0.2, 0.1)}, -0.2),
        (
            FAMILY + r", \text{ where } \gamma_i(u) = \gamma_i u",
            {"gamma": [-0.4, -0.2], "u": pp.Uniform(0, 1)},
            mean_log(-0.2, 0),
        ),
    ],
    ids=["unlike laws", "one law for the mark"],
)
def test_sizes_have_their_laws_and_share_one_mark(text, params, second_mean):
    model = typed(text, params | {"jump_rate": 0.5})
    first, second = log_jumps(restore_model(json.loads(as_json(describe_model(model))), None)).T
    assert_mean(first, mean_log(-0.4, 0))
    assert_mean(second, second_mean)
    # With a mark of its own for each state, the correlation would be under 0.8.
    assert np.corrcoef(first, second)[0, 1] > 0.97


@pytest.mark.parametrize(
    ("text", "params", "equations"),
    [
        (
            "dx = ∫ xγ₁(u) Ñ(dt, du), where γ₁(u) = γ₁ u",
            {"gamma1": 0.5, "u": LOSS},
            "dx = x*gamma1*u dÑ",
        ),
        (
            "dx = ∫ h(z) x N(dt, dz); h(z) = h (e^z − 1)",
            {"h": 0.5, "z": LOSS},
            "dx = h*(exp(z) - 1)*x dN",
        ),
        ("dx = ∫ h(u) x N(dt, du)", {"h": lambda u: u / 2, "u": LOSS}, "dx = h(u)*x dN"),
        ("dx = ∫ σ₁(u) x N(dt, du)", {"sigma1": LOSS}, "dx = sigma1*x dN"),
        (
            "dx_i = ∫ h_i(u) x_i N(dt, du), i = 1, 2",
            {"h": pp.Uniform((-0.4, 0), (0, 1))},
            "dx1 = h1*x1 dN\ndx2 = h2*x2 dN",
        ),
        (FAMILY, {"gamma": [LOSS, 0.1]}, "dx1 = gamma1*x1 dN\ndx2 = gamma2*x2 dN"),
    ],
)
def test_other_ways_to_print_a_random_size(text, params, equations):
    params = params | {"jump_rate": 1}
    assert typed(text, params).equations == equations == typed(equations, params).equations


def test_a_mark_with_no_law_is_not_offered_a_number():
    with pytest.raises(ValueError, match=r"dict\(gamma1=\.\.\., jump_rate=\.\.\.\).*Give it a law"):
        typed(ONE + r", \text{ where } \gamma_1(u) = \gamma_1 u")
