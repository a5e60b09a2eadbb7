"""Random Lotka–Volterra systems with jumps, whose long-run averages and slopes are known exactly.

Run it to count how often `long_run` and `sensitivity` cover them: lotka_volterra.py [count] [seed].
"""

import sys
from functools import cache

import numpy as np
from helpers import unwarned

import jaxpp as pp


@cache
def system(n):
    """Built once for each size, so that all its draws share their compiled programs."""
    return pp.Model(
        lambda u, p: p.r - p.A @ u,
        species={f"s{i}": [f"x{i}"] for i in range(n)},
        params={"r": np.ones(n), "A": np.eye(n)},
        sigma=[0.1] * n,
        jump_rate=1.0,
    )


def drawn(random):
    """A stable community in random units, its averages, and their slopes by parameter."""
    n, pace, size = random.integers(1, 4), 10 ** random.uniform(-2, 1), 10 ** random.uniform(-1, 3)
    mean = random.uniform(0.3, 2, n)
    links = random.uniform(-1, 1, (n, n))
    # Any predation, and competition or mutualism too weak to outweigh self-limitation.
    matrix = (
        np.diag(random.uniform(0.5, 1.5, n)) + (links - links.T) / 2 + (links + links.T) / (9 * n)
    )
    matrix, mean = matrix * pace / size, mean * size
    sigma, gamma = random.uniform(0.05, 0.6, n) * pace**0.5, random.uniform(-0.4, 0.5, n)
    rate = pace * random.uniform(0.1, 2)
    jumps = np.log1p(gamma) - gamma
    r = matrix @ mean + sigma**2 / 2 - rate * jumps
    values = {f"r{i + 1}": x for i, x in enumerate(r)}
    values |= {f"A{i + 1}_{j + 1}": x for (i, j), x in np.ndenumerate(matrix)}
    model = system(int(n)).replace(**values, sigma=sigma, gamma=gamma, jump_rate=rate)
    inverse, i = np.linalg.inv(matrix), random.integers(n)
    slopes = {
        f"sigma{i + 1}": -inverse[:, i] * sigma[i],
        f"gamma{i + 1}": inverse[:, i] * rate * (1 / (1 + gamma[i]) - 1),
        "jump_rate": inverse @ jumps,
        f"A{i + 1}_1": -inverse[:, i] * mean[0],
    }
    return model, mean, slopes


def covered(number, seed, **options):
    """For one system, whether the error covers each average, and each slope."""
    model, mean, slopes = drawn(np.random.default_rng([seed, number]))
    with unwarned():
        found = pp.long_run(model, seed=number, **options)
        moved = pp.sensitivity(model, list(slopes), seed=number, **options)
    return (
        (abs(found.time_average - mean) <= found.time_average_error).values,
        (abs(moved.gradient - np.array(list(slopes.values()))) <= moved.gradient_error).values,
    )


if __name__ == "__main__":
    count, seed = (*map(int, sys.argv[1:3]), *(200, 0)[len(sys.argv[1:3]) :])
    # The generator solves these systems exactly, so plain means try the errors harder.
    options = {"control_variates": False, "rtol": 0.05} if "plain" in sys.argv else {}
    results = [covered(k, seed, **options) for k in range(count)]
    for name, flags in zip(("averages", "slopes"), zip(*results, strict=True), strict=True):
        entries = np.concatenate([x.ravel() for x in flags])
        missed = [k for k, x in enumerate(flags) if not x.all()]
        print(
            f"{name}: {entries.mean():.1%} of {len(entries)} covered; systems with a miss: {missed}"
        )
