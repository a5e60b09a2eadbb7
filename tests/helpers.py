"""Small models with exact answers. Tests share them, and so share their compiled programs."""

import contextlib
import warnings
from pathlib import Path

import numpy as np

import jaxpp as pp
from jaxpp._execution.compiling import _slot

ROOT = Path(__file__).parents[1]
FIG3, FIG4 = (pp.preset(f"wu-yuan/fig{i}").model for i in (3, 4))

LOGISTIC = pp.Model(
    lambda u, p: [p.r - p.a * u[0]], species={"prey": ["x"]}, params={"r": 1, "a": 1}, jump_rate=0
)
TWINS = pp.Model(
    lambda u, p: [p.r1 - p.a1 * u[0], p.r2 - p.a2 * u[1]],
    species={"one": ["x"], "two": ["y"]},
    params={"r1": 0, "a1": 0, "r2": 0, "a2": 0},
    jump_rate=0,
)
LOTKA_VOLTERRA = pp.Model(
    lambda u, p: [p.r - 0.5 * u[0] - u[1], u[0] - p.d],
    species={"prey": ["x"], "predator": ["y"]},
    params={"r": 1, "d": 0.5},
    sigma=(0.4, 0.3),
)


def gbm(mu, sigma=0.0, **options):
    return LOGISTIC.replace(r=mu, a=0, sigma1=sigma, **options)


def one_state(growth, inflow=None, noise=None, **params):
    return pp.Model(growth, inflow, noise=noise, species={"s": ["x"]}, params=params)


def assert_near(value, se, expected, slack=0.0, expected_se=0.0):
    """Within four combined standard errors, plus `slack`."""
    gap = abs(np.asarray(value, float) - expected)
    allowed = 4 * np.hypot(np.asarray(se, float), expected_se) + slack
    assert np.all(gap <= allowed), f"{value} ± {se} is not {expected}"


def assert_mean(samples, expected, slack=0.0, expected_se=0.0):
    samples = np.asarray(samples, float)
    se = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert_near(samples.mean(axis=0), se, np.asarray(expected), slack, expected_se)


def tile_traces():
    return _slot.cache_info().misses


@contextlib.contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp.JaxppWarning)
        yield
