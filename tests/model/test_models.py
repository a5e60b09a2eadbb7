"""Building models, and refusing bad input by name."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG3, LOGISTIC, TWINS

import jaxpp as pp

RATES = {"r": 0.6, "a": 0.15, "b": 0.1, "m": 0.5, "k": 0.3, "D": 0.3, "d1": 0.03, "d2": 0.02}


def test_replace_leaves_the_original():
    louder = FIG3.replace(sigma1=0.8, sigma3_sq=0.04, gamma=[0, 0.5, 0])
    assert louder.sigma.tolist() == [0.8, 0.01, 0.2] and louder.gamma2 == 0.5
    assert FIG3.sigma1 == 0.5 and isinstance(louder, pp.WuYuan)
    assert pickle.loads(pickle.dumps(louder)).parameters == louder.parameters
    assert "sigma1=0.8" in repr(louder) and r"\sigma_{1} = 0.8" in louder._repr_latex_()


def test_noise_defaults_to_none():
    model = pp.WuYuan(**RATES)
    assert not model.sigma.any() and not model.gamma.any() and model.jump_rate == 0
    assert FIG3.deterministic().parameters == model.parameters


def test_presets_cover_the_figures():
    assert len(pp.preset_names()) == 11
    assert pp.preset("wang-zhao/example5.2").model.sigma ** 2 == pytest.approx([0.45, 1.5, 8])
    with pytest.raises(ValueError, match="Did you mean 'wu-yuan/fig3'"):
        pp.preset("wu_yuan/fig3")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"r": -1}, "r must be >= 0, but got -1"),
        ({"r": np.nan}, "r must be finite"),
        ({"r": "0.6"}, "r must be a real number"),
        ({"sigma": (0.1, -0.1, 0)}, "sigma2 must be >= 0"),
        ({"sigma": (0.1, 0.1)}, "sigma needs 3 entries"),
        ({"sigma": (0, 0, 0), "sigma_sq": (0, 0, 0)}, "Both sigma and sigma_sq"),
        ({"sigma_sq": (-1, 0, 0)}, "sigma_sq is a variance"),
        ({"gamma": (0, -1, 0), "jump_rate": 1}, "gamma2 must be > -1"),
        ({"gamma": (0.1, 0, 0)}, "Give jump_rate"),
        ({"compensated": False}, "Give jump_rate"),
        ({"jump_rate": -1}, "jump_rate must be >= 0"),
        ({"jump_rate": np.inf}, "jump_rate must be finite"),
        ({"sigmma": (0, 0, 0)}, "Did you mean 'sigma'"),
        ({"d": 0.3}, "Did you mean 'D'"),
        ({"w": 0.3}, "has no parameter w"),
        ({"response": "holling4"}, "needs the parameter w"),
        ({"gamma": pp.Uniform(0.2, 0.1), "jump_rate": 1}, "gamma1_high must be >= gamma1_low"),
        ({"gamma": pp.Discrete([0.1, 0.2], [1]), "jump_rate": 1}, "one of weights"),
        ({"correlation": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]}, "semi-definite"),
        ({"correlation": np.eye(2)}, "3 x 3"),
        (
            {"regimes": pp.Regimes([{"r": 1}, {"r": -1}], [[0, 1], [1, 0]])},
            "r_regime2 must be >= 0",
        ),
        ({"regimes": pp.Regimes([{}, {"rr": 1}], [[0, 1], [1, 0]])}, "Did you mean 'r'"),
        ({"regimes": pp.Regimes([{}, {}], [[0.9, 0.1], [0.2, 0.8]])}, "not probabilities"),
        ({"impulses": pp.Impulse(1, harvest=(1, 0, 0))}, "impulse1_harvest1 must be a fraction"),
        ({"impulses": pp.Impulse(1)}, "needs harvest, stock or both"),
    ],
)
def test_bad_parameters_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        pp.WuYuan(**RATES | changes)
    with pytest.raises(ValueError, match=next(iter(changes))[:4] + "|" + message):
        pp.WuYuan(**RATES).replace(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u0": (1, 1)}, "u0 needs 3 entries"),
        ({"u0": (1, -1, 1)}, "u0 must be finite and >= 0"),
        ({"u0": (1, np.nan, 1)}, "u0 must be finite"),
        ({"dt": 0}, "dt must be one finite number > 0"),
        ({"t1": np.inf}, "t1 must be one finite number"),
        ({"dt": 1e-12}, "the limit is"),
        ({"burn_in": 10}, "burn_in must be less than t1"),
        ({"paths": 2.5}, "paths must be a whole number"),
        ({"seed": 1, "key": 1}, "Both seed and key"),
        ({"key": 1}, "key must be one key"),
        ({"scheme": "Euler"}, "Did you mean 'euler'"),
        ({"save_every": 0.5}, "save_every .* must be a whole number"),
        ({"save_every": 1, "paths": 10**7, "t1": 10**6}, "Raise save_every"),
        ({"extinction_threshold": {"pray": 0.1}}, "Did you mean 'prey'"),
        ({"model": FIG3.replace(jump_rate=100), "sampler": "inversion"}, "jump_rate \\* dt"),
        ({"model": FIG3.replace(sigma1=[0.1, 0.2])}, "use jaxpp.sweep"),
        ({"model": pp.preset("wu-yuan/fig3")}, "Pass its .model"),
        ({"model": FIG3.replace(impulses=pp.Impulse(0.1, stock=(1, 0, 0)))}, "two impulses"),
    ],
)
def test_bad_runs_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        pp.simulate(**{"model": FIG3, "u0": (1, 1, 1), "t1": 10, "dt": 0.125} | changes)


@pytest.mark.parametrize(
    ("growth", "inflow", "message"),
    [
        (lambda u, p: [1, 2, 3], None, "growth must return 2 numbers.*returned 3"),
        (lambda u, p: [1, 2], lambda u, p: u[0], "inflow must return 2 numbers"),
        (lambda u, p: [1, 2], lambda u, p: [0, -u[0]], "inflow of y is -1.*put losses in growth"),
        (lambda u, p: [jnp.log(u[0] - 2), 0], None, "growth of x is nan at the start"),
        (lambda u, p: [p.rr, 0], None, "Did you mean 'r'"),
        (lambda u, p: [np.exp(u[0]), 0], None, "use jax.numpy"),
        (lambda u, p: [u[0], u[2]], None, "u\\[2\\].*2 states"),
        (lambda u: u, None, "must be a function growth"),
    ],
)
def test_a_faulty_own_model_is_explained(growth, inflow, message):
    with pytest.raises(ValueError, match=message):
        model = pp.Model(growth, inflow, species={"s": ["x", "y"]}, params={"r": 1})
        pp.simulate(model, (1, 1), 1, 0.1)


def test_names_that_would_be_ignored_or_confused_are_refused():
    with pytest.raises(ValueError, match="'sigma1', which is taken"):
        pp.Model(lambda u, p: u, species={"s": ["x"]}, params={"sigma1": 1})
    with pytest.raises(ValueError, match="no state named twice"):
        pp.Model(lambda u, p: u, species={"s": ["x"], "t": ["x"]})
    switching = LOGISTIC.replace(regimes=pp.Regimes([{"r": 1}, {"r": 2}], [[0, 1], [1, 0]]))
    with pytest.raises(ValueError, match="Change r_regime1"):
        switching.replace(r=3)
    with pytest.raises(ValueError, match="Unknown parameter 'sigma3'"):
        TWINS.replace(sigma3=1)


@pytest.mark.slow
def test_zhao_song_says_when_it_has_no_equilibrium():
    model = pp.preset("zhao-song/fig4").model.replace(d2=5)
    with pytest.raises(ValueError, match="no positive equilibrium"):
        pp.simulate(model, (1, 1, 1), 1, 0.02)
    assert not pp.zhao_song_theorems(model).has_equilibrium
    quiet = pp.simulate(model.deterministic(), (1, 1, 1), 50, 0.02, paths=2048)
    assert quiet.final[0, 0] == pytest.approx(5, rel=1e-4)
