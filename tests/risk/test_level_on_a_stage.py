"""`extinction_threshold` on one stage, in the calls that count plain paths."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxpp as pp
from jaxpp._model.model import structure_of

# The young y are many, and have a loud noise. ln z has no drift, and the variance 0.04.
BEARS = pp.Model(
    lambda u, p: [0.0, 0.0, 0.02],
    species={"fish": ["x"], "bears": ["y", "z"]},
    sigma=[0.1, 0.6, 0.2],
)
RUN = {"u0": [1, 1e6, 100], "t1": 10, "dt": 0.25, "extinction_threshold": {"z": 50}}
RISK = 2 * norm.cdf(-np.log(2) / np.sqrt(0.04 * 10))  # by the reflection principle


def assert_is_the_risk(fraction, paths):
    assert abs(fraction - RISK) < 3.5 * np.sqrt(RISK * (1 - RISK) / paths)


def test_the_stage_alone_counts_and_so_does_its_own_noise_between_steps():
    solution = pp.simulate(BEARS, **RUN, paths=20_000)
    assert_is_the_risk(solution.extinct[:, 1].mean(), 20_000)
    assert solution.watched == ("fish", "z")
    assert solution.to_xarray().watched.sel(species="bears") == "z"
    assert "z ever under 50" in repr(solution)


@pytest.mark.slow
def test_a_stored_sweep_keeps_the_stage(tmp_path):
    pp.sweep(BEARS, {"sigma1": [0.1]}, **RUN, paths=2000, out=tmp_path / "bears.nc")
    again = pp.rerun(tmp_path / "bears.nc", model=BEARS)
    assert_is_the_risk(again.extinct_fraction.sel(species="bears").item(), 2000)
    on_total = RUN | {"extinction_threshold": {"bears": 50}}
    with pytest.raises(FileExistsError, match="bears"):
        pp.sweep(BEARS, {"sigma1": [0.1]}, **on_total, paths=2000, out=tmp_path / "bears.nc")


@pytest.mark.parametrize(
    "levels, message", [({"y": 1, "bears": 2}, "two levels for bears"), ({"z": None}, "None for")]
)
def test_unclear_levels_are_refused(levels, message):
    with pytest.raises(ValueError, match=message):
        pp.simulate(BEARS, **RUN | {"extinction_threshold": levels})


@pytest.mark.slow
def test_a_stage_of_a_model_in_arrays_in_plain_paths_and_in_split_ones():
    # Each of these twelve species is like the bears.
    model = pp.Model(
        lambda u, p: p.r - 0 * jnp.sum(u),
        species={f"s{k}": [f"y{k}", f"z{k}"] for k in range(12)},
        params={"r": np.full(24, 0.02)},
        sigma=[0.6, 0.2] * 12,
    )
    assert structure_of(model).rates.in_arrays
    run = {"u0": [1e6, 100] * 12, "extinction_threshold": {"z11": 50}}
    solution = pp.simulate(model, **run, t1=10, dt=0.25, paths=4000)
    assert_is_the_risk(solution.extinct[:, -1].mean(), 4000)
    risk = pp.extinction_risk(model, **run, by=10, rtol=0.3)
    assert abs(risk.probability.item() - RISK) <= 1.5 * risk.probability_error.item() < RISK / 2
