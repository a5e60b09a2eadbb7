"""The own models and calls behind the samples in data/format-1/own. They must not be edited."""

import jax.numpy as jnp
import numpy as np

import jaxpp as pp

RUN = {"t1": 12, "dt": 0.125, "paths": 64}


def staged():
    def growth(u, p, t):
        season = 1 + 0.3 * jnp.sin(t)
        return [p.r * season - u[0] - p.eat * u[2] / (1 + u[0]), -p.d[0], -p.d[1]]

    def inflow(u, p):
        return [0, 0.8 * p.eat * u[0] * u[2] / (1 + u[0]), 0.3 * u[1]]

    return pp.Model(
        growth,
        inflow,
        species={"prey": ["x"], "predator": ["y", "z"]},
        params={"r": 1.0, "a": 0.5, "d": [0.4, 0.1]},
        derived=lambda p: {"eat": 2 * p.a},
        sigma=(0.3, 0.1, 0.2),
        gamma=(-0.2, 0.1, 0.1),
        jump_rate=0.5,
    )


def laden():
    return pp.Model(
        lambda u, p: p.r - p.A @ u,
        species={"one": ["x"], "two": ["y"]},
        params={"r": 1.0, "A": np.array([[1, 0.4], [0.6, 1]])},
        noise=lambda u, p: 1 / (1 + u),
        sigma=(0.4, 0.3),
        correlation=[[1, 0.5], [0.5, 1]],
        gamma=pp.Discrete([-0.3, 0.2], [1, 2]),
        jump_rate=1.0,
        compensated=False,
        clocks="separate",
        regimes=pp.Regimes([{}, {"r": 0.5, "jump_rate": 2.0}], [[0, 1], [2, 0]]),
        impulses=pp.Impulse(1.7, harvest=(0.2, 0), stock=(0, 0.1)),
    )


def ratio(statistics):
    return statistics.time_average[2] / statistics.time_average[0]


def staged_sweep(**options):
    grid = {"sigma1": [0.1, 0.5], "d2": [0.1, 0.2]}
    return pp.sweep(staged(), grid, u0=(1, 0, 1), invasion="predator", **RUN, **options)


def laden_sweep(**options):
    return pp.sweep(laden(), {"A1_2": [0.2, 0.4]}, u0=(1, 1), second_moment=True, **RUN, **options)


def own_sensitivity(**options):
    return pp.sensitivity(staged(), ["a", "sigma1", "jump_rate"], of=ratio, **RUN, **options)


def own_diagram(**options):
    return pp.phase_diagram(staged(), {"r": [0.5, 1], "a": [0.1, 0.5]}, **RUN, **options)


CALLS = {
    "staged": (staged_sweep, staged),
    "laden": (laden_sweep, laden),
    "sensitivity": (own_sensitivity, staged),
    "diagram": (own_diagram, staged),
}
