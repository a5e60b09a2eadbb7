"""Jumps have one description, whether `gamma=` or `jumps=` made them."""

import numpy as np
import pytest

import jaxpp as pp
from jaxpp._model.model import structure_of, values_of


def logistic(**options):
    return pp.Model(lambda u, p: 1 - u, species={"s": ["x"]}, **options)


def by_gamma(law):
    return logistic(gamma=law, jump_rate=2.0, compensated=False)


def by_jumps(law):
    return logistic(jumps=pp.Jump(lambda u, p: p.J * u, 2.0), marks={"J": law})


def process_and_values(model):
    structure = structure_of(model)
    (process,) = structure.jump_processes
    return process, structure.variants(values_of(model))[0]


@pytest.mark.parametrize("build", [by_gamma, by_jumps])
def test_the_outcomes_have_the_moments_of_the_law(build):
    process, values = process_and_values(build(pp.Uniform(-0.5, 0.1)))
    rates, (changes,) = process.outcomes(values, np.array([3.0]))
    assert not process.compensated
    assert rates.sum() == pytest.approx(2)
    assert changes @ rates == pytest.approx(2 * 3 * -0.2)
    assert changes**2 @ rates == pytest.approx(2 * 9 * (0.2**2 + 0.6**2 / 12))


@pytest.mark.parametrize("build", [by_gamma, by_jumps])
@pytest.mark.parametrize(("low", "can_lower"), [(-0.1, True), (0.1, False)])
def test_a_jump_can_lower_a_state_if_any_mark_does(build, low, can_lower):
    process, values = process_and_values(build(pp.Uniform(low, 0.9)))
    assert process.can_lower(values, np.geomspace(1e-9, 1, 5)[None], state=0) == can_lower
