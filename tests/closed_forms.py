"""Own models whose invasion rates are known exactly. Run it to count how often `error` covers."""

import numpy as np
from scipy import special, stats

import jaxpp as pp

PAIR = {"prey": ["x"], "invader": ["y"]}


def saturating():
    """The prey has a gamma law."""
    model = pp.Model(
        lambda u, p: [1 - u[0], u[0] / (0.5 + u[0]) - 0.4], species=PAIR, sigma=(0.8, 0.2)
    )
    return model, stats.gamma(2 / 0.64 - 1, scale=0.32).expect(lambda x: x / (0.5 + x)) - 0.42


def two_stages():
    """The ratio of the stages has a generalised inverse Gaussian law."""
    model = pp.Model(
        lambda u, p: [-0.7, -0.4],
        lambda u, p: [u[1], 0.5 * u[0]],
        species={"invader": ["young", "old"]},
        sigma=(0.6, 0.4),
    )
    order, w = 2 * (-0.88 + 0.48) / 0.52, 4 * 0.5**0.5 / 0.52
    return model, -0.48 + 0.5**0.5 * special.kv(order + 1, w) / special.kv(order, w)


def jumps():
    """The prey's mean balances its log growth, and its second moment balances its mean."""
    model = pp.Model(
        lambda u, p: [1 - u[0], u[0] ** 2 - 0.5],
        species=PAIR,
        sigma=(0.5, 0),
        gamma=pp.LogNormal((-0.4, 0.1), (0.2, 0.1)),
        jump_rate=0.5,
    )
    losses = 0.5 * (np.expm1([-0.38, 0.105]) - [-0.4, 0.1])
    return model, 0.875 - losses[0] - 0.5 - losses[1]


def regimes():
    model = pp.Model(
        lambda u, p: [p.r - u[0], u[0] - 0.2],
        species=PAIR,
        params={"r": 1},
        sigma=(0.4, 0.1),
        regimes=pp.Regimes([{}, {"r": -0.2}], [[0, 1], [2, 0]]),
    )
    return model, 0.6 - 0.08 - 0.205


CASES = (saturating, two_stages, jumps, regimes)


def covered(case, seeds, tolerance=1e-3):
    model, exact = case()
    rates = [pp.invasion_rate(model, "invader", tolerance=tolerance, seed=x) for x in range(seeds)]
    assert max(rate.error for rate in rates) <= tolerance
    return np.mean([abs(float(rate.value) - exact) <= rate.error for rate in rates])


if __name__ == "__main__":
    for case in CASES:
        print(case.__name__, covered(case, 200), flush=True)
