"""Risks of models with more than one number to their state, against plain paths at a fine step."""

import numpy as np
import pytest

import jaxpp as pp

PATHS = 16000


def stages_and_prey():
    equations = """
        dx = [x(1 - x) - 1.5 x z/(1 + x)] dt + 0.25 x dB1 - 0.4 x dN
        dy = [1.5 x z/(1 + x) - 0.8 y] dt + 0.2 y dB2
        dz = (0.6 y - 0.35 z) dt + 0.2 z dB3
    """
    species = {"prey": ["x"], "predator": ["y", "z"]}
    model = pp.Model.from_equations(equations, {"jump_rate": 0.2}, species)
    return model, [0.5, 0.3, 0.5], {"predator": 0.25}


def seasons_regimes_and_harvests():
    model = pp.Model.from_equations(
        "dx = x(r + 0.5 sin(2 t) - x) dt + 0.25 x dB",
        {"r": 0.8},
        regimes=pp.Regimes([{}, {"r": 0.1}], rates=[[0, 0.2], [0.6, 0]]),
        impulses=pp.Impulse(period=2.5, harvest=[0.3]),
    )
    return model, [0.8], {"x": 0.08}


def delay():
    model = pp.Model.from_equations("dx = x(1 - x(t - tau)) dt + 0.25 x dB", {"tau": 1.2})
    return model, [1.0], {"x": 0.25}


def demographic_noise_and_crowded_catastrophes():
    model = pp.Model.from_equations(
        "dx = x(0.6 - x/50) dt + 0.7 sqrt(x) dB - 0.5 x dN\njump_rate = 0.1 + x/300"
    )
    return model, [30.0], {"x": 3.0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        stages_and_prey,
        seasons_regimes_and_harvests,
        delay,
        demographic_noise_and_crowded_catastrophes,
    ],
)
def test_the_risk_is_that_of_plain_paths(case):
    model, u0, levels = case()
    risk = pp.extinction_risk(model, u0, extinction_threshold=levels, by=12, rtol=0.2)
    plain = pp.simulate(model, u0, 12, 12 / 768, paths=PATHS, extinction_threshold=levels)
    (species,) = levels
    times = np.asarray(plain.extinction_time)[:, plain.species.index(species)]
    fraction = np.isfinite(times).mean()
    se = np.sqrt(fraction * (1 - fraction) / PATHS)
    print(risk.probability.item(), risk.probability_error.item(), fraction, se)
    assert fraction > 10 * se
    assert abs(risk.probability.item() - fraction) <= risk.probability_error.item() + 3 * se
