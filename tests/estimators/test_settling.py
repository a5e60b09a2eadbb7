"""An invasion rate is taken against residents in their long-run state."""

import jax
import numpy as np
import pytest
from helpers import FIG3, assert_near

import jaxpp as pp

SLOW = pp.Model(
    lambda u, p: [1 - u[0] - u[1], p.pace * (2 * u[0] - 1)],
    species={"prey": ["x"], "predator": ["y"]},
    params={"pace": 0.002},
    sigma=(0.2, 0),
)
RUN = {"t1": 500, "dt": 0.125}


@pytest.mark.slow
def test_a_resident_that_fades_slowly_is_taken_out():
    rate = pp.invasion_rate(SLOW, "prey", **RUN)
    assert rate.settled and rate.se < 1e-3
    assert_near(rate.value, rate.se, 0.98)
    edge = pp.threshold(SLOW, "prey", "sigma1", (0.5, 1.6), **RUN)
    assert_near(edge.value, edge.se, 2**0.5)
    assert [x.outcome for x in pp.verdict(SLOW, (1, 2), **RUN).values()] == ["persists"] * 2


@pytest.mark.slow
def test_so_it_is_in_sweeps_sensitivities_and_traces():
    swept = pp.sweep(SLOW, {"sigma1": [0.2, 1]}, u0=(1, 1), invasion="prey", **RUN)
    assert_near(swept.invasion_rate[:, 0], swept.invasion_rate_se[:, 0], [0.98, 0.5])
    slopes = pp.sensitivity(SLOW, ["sigma1", "pace"], of="invasion_rate", species="prey", **RUN)
    assert_near(slopes.gradient[:, 0], slopes.gradient_se[:, 0], [-0.2, 0])
    rate = jax.jit(lambda model: pp.invasion_rate(model, "prey", **RUN))(SLOW)
    assert rate.se < 1e-3
    assert_near(rate.value, rate.se, 0.98)


def test_a_resident_that_is_too_slow_widens_the_error():
    with pytest.warns(pp.JaxppWarning, match="have not settled"):
        rate = pp.invasion_rate(SLOW.replace(pace=1e-5), "prey", t1=100, dt=0.125)
    assert not rate.settled and abs(rate.value - 0.98) < 1.01 * rate.se


def test_a_resident_that_settles_late_gets_a_head_start():
    model = pp.Model(
        lambda u, p: [0.01 * (1 - u[0]), u[0] - 0.5], species={"plant": ["x"], "grazer": ["y"]}
    )
    rate = pp.invasion_rate(model, "grazer", t1=200, dt=0.25, u0=(1e-3, 1))
    assert rate.settled and rate.t1 > 1000 and rate.value == pytest.approx(0.5, abs=1e-3)


@pytest.mark.slow
def test_an_own_model_gets_the_answer_of_the_built_in_one():
    def eaten(u):
        return 0.1 * u[2] / (1 + 0.5 * u[0])

    own = pp.Model(
        lambda u, p: [0.6 - 0.15 * u[0] - eaten(u), -0.33, -0.02],
        lambda u, p: [0, 0.3 * u[0] * eaten(u), 0.3 * u[1]],
        species=FIG3.species,
        sigma=FIG3.sigma,
    )
    rate = pp.invasion_rate(own, "prey", t1=200, dt=0.25)
    assert_near(rate.value, rate.se, 0.475)


@pytest.mark.slow
def test_a_sweep_does_not_average_two_attractors():
    matrix = np.array([[1, 0.3, 1.2], [0.3, 1, 2], [0.8, 2, 1]])
    species = {name: [name] for name in "abc"}
    model = pp.Model(lambda u, p: 1 - matrix @ u, species=species, sigma=[0.3] * 3)
    with pytest.warns(pp.JaxppWarning, match="several states"):
        swept = pp.sweep(model, {"u0_b": [1, 0]}, u0=(1, 1, 1), invasion="a", t1=200, dt=0.125)
    assert np.isnan(swept.invasion_rate[0, 0]) and swept.residents_settled[1, 0]
    assert_near(swept.invasion_rate[1, 0], swept.invasion_rate_se[1, 0], -0.191)
