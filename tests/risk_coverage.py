"""How often the error of `extinction_risk` covers the truth, on random models with one state.

    python tests/risk_coverage.py [models] [rtol] [first seed]

Each model is logistic, with Brownian noise and catastrophes. All share one compiled program. The
level is chosen so that the risks spread evenly, on a log scale, from 0.5 to 1e-9. The truth comes
from the backward equation.
"""

import sys
import warnings

import numpy as np
from backward_equation import Logistic, exact_risk, rough_risk

import jaxpp as pp


def draw_case(seed):
    """Return a model's parameters, a start, a level and a time."""
    random = np.random.default_rng(seed)
    r = random.uniform(0.2, 1.0)
    gamma = -random.uniform(0.15, 0.6)
    # The catastrophes take from 1% to half of the growth rate.
    jump_rate = r * np.exp(random.uniform(np.log(0.01), np.log(0.5))) / -np.log1p(gamma)
    sigma = np.sqrt(r) * random.uniform(0.25, 0.6)
    p = Logistic(r, 10 ** random.uniform(1, 4), sigma, gamma, jump_rate)
    start = p.r * p.k * random.uniform(0.3, 1.2)
    time = random.uniform(4, 16) / r

    wanted = np.exp(random.uniform(np.log(1e-9), np.log(0.5)))
    shallow, deep = 0.1, 16.0  # The level's depth under the start, in the log density.
    for _ in range(7):
        depth = np.sqrt(shallow * deep)
        if rough_risk(p, start, start * np.exp(-depth), time) > wanted:
            shallow = depth
        else:
            deep = depth
    return p, start, start * np.exp(-shallow), time


def check(seed, rtol):
    """Return the true risk, the estimate and its error."""
    p, start, level, time = draw_case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp.JaxppWarning)
        result = pp.extinction_risk(
            p.model(), [start], extinction_threshold=level, by=time, rtol=rtol, seed=seed
        )
    truth = exact_risk(p, start, level, time)
    return truth, result.probability.item(), result.probability_error.item()


def main(models=100, rtol=0.05, first_seed=0):
    covered = 0
    for count, seed in enumerate(range(int(first_seed), int(first_seed + models)), start=1):
        truth, estimate, error = check(seed, rtol)
        covered += abs(estimate - truth) <= error
        print(
            f"{seed:3} true {truth:.4e}, off by {estimate / truth - 1:+.4f}, "
            f"error {error / truth:.4f}; {covered} of {count} covered",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
