"""Random models whose invasion rates are known exactly.

Run it to count the wrong verdicts, and how often `error` covers: exact_families.py [count] [seed].
"""

import sys
import time
from collections import Counter
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from helpers import unwarned
from scipy import integrate, special

import jaxpp as pp

PAIR = {"resident": ["x"], "invader": ["y"]}


class Drawn(NamedTuple):
    model: pp.Model
    invader: str
    exact: float
    u0: tuple | None = None


def spread(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _consumer(u, p):
    return p.c * u[0] - p.d - u[1]


def _pair(resident, **options):
    params = dict.fromkeys(("r", "a", "c", "d", "swing", "period", "share"), 1.0)
    return pp.Model(
        lambda u, p, t: [resident(u, p, t), _consumer(u, p)],
        species=PAIR,
        params=params,
        sigma=(0.1, 0),
        **options,
    )


# Each kind is built once, so that all its draws share their compiled programs.
PLAIN = _pair(lambda u, p, t: p.r - p.a * u[0])
SINE = _pair(lambda u, p, t: p.r + p.swing * jnp.cos(2 * jnp.pi * t / p.period) - p.a * u[0])
SQUARE = _pair(
    lambda u, p, t: p.r + jnp.where(t % p.period < p.share * p.period, p.swing, 0) - p.a * u[0]
)
DELAYED = pp.Model(
    lambda u, p, *, past: [p.r - p.a * past.tau[0], _consumer(u, p)],
    species=PAIR,
    params=dict.fromkeys(("r", "a", "c", "d", "tau"), 1.0),
    sigma=(0.1, 0),
    delays=["tau"],
)
SATURATED = pp.Model(
    lambda u, p: [p.r * (1 - (u[0] / p.K) ** p.theta), p.c * u[0] / (p.half + u[0]) - p.d - u[1]],
    species=PAIR,
    params=dict.fromkeys(("r", "K", "theta", "c", "half", "d"), 1.0),
    sigma=(0.1, 0.1),
)
STAGED = pp.Model(
    lambda u, p: [-p.grow - p.die, -p.fade - u[1] / p.K],
    lambda u, p: [p.breed * u[1], p.grow * u[0]],
    species={"invader": ["young", "old"]},
    params=dict.fromkeys(("grow", "die", "fade", "breed", "K"), 1.0),
    sigma=(0.1, 0.1),
)
CLOSED = pp.Model.from_equations(
    "S' = w R − b S I \n E' = b S I − k E \n I' = k E − g I \n R' = g I − w R",
    dict.fromkeys("bkgw", 1.0),
)


def _balanced(random, model, log_growth):
    """Add noise to a resident whose log grows at `log_growth`, and a consumer of it.

    Its logarithm must balance, so a⟨x⟩ is what is left of that growth.
    """
    left, mean = log_growth * random.uniform(0.3, 1), spread(random, 0.1, 1000)
    gain = spread(random, 0.01, 10)
    loss = gain * (1 + random.choice([-1, 1]) * spread(random, 0.03, 0.9))
    sigma = (2 * (log_growth - left)) ** 0.5
    model = model.replace(a=left / mean, c=gain / mean, d=loss, sigma1=sigma)
    return Drawn(model, "invader", gain - loss)


def _rate_and_period(random):
    rate = spread(random, 0.01, 10)
    return rate, spread(random, 1, 1000) / rate


def plain(random):
    rate, _ = _rate_and_period(random)
    return _balanced(random, PLAIN.replace(r=rate), rate)


def sine(random):
    rate, period = _rate_and_period(random)
    model = SINE.replace(r=rate, period=period, swing=rate * spread(random, 0.3, 5))
    return _balanced(random, model, rate)


def square(random):
    rate, period = _rate_and_period(random)
    swing, share = rate * spread(random, 0.3, 5), random.uniform(0.1, 0.9)
    model = SQUARE.replace(r=rate - swing * share, period=period, swing=swing, share=share)
    return _balanced(random, model, rate)


def regimes(random):
    rate, period = _rate_and_period(random)
    swing, share = rate * spread(random, 0.3, 3), random.uniform(0.2, 0.8)
    switches = [[0, 1 / (share * period)], [1 / ((1 - share) * period), 0]]
    chain = pp.Regimes([{}, {"r": rate - swing * share}], rates=switches)
    return _balanced(random, PLAIN.replace(r=rate + swing * (1 - share), regimes=chain), rate)


def harvest(random):
    rate, period = _rate_and_period(random)
    taken = random.uniform(0.1, 0.9)
    impulse = pp.Impulse(period, harvest=(taken, 0))
    model = PLAIN.replace(r=rate - np.log(1 - taken) / period, impulses=impulse)
    return _balanced(random, model, rate)


def jumps(random):
    rate, wait = _rate_and_period(random)
    size = random.choice([-random.uniform(0.1, 0.99), random.uniform(0.1, 2)])
    growth = rate - (np.log(1 + size) - size) / wait  # the jumps are compensated
    return _balanced(random, PLAIN.replace(r=growth, gamma1=size, jump_rate=1 / wait), rate)


def delay(random):
    rate, _ = _rate_and_period(random)
    return _balanced(random, DELAYED.replace(r=rate, tau=spread(random, 0.1, 2.5) / rate), rate)


def quadrature(random):
    """A theta-logistic resident, whose long-run law is known, and a saturating consumer."""
    rate, size, gain = spread(random, 0.01, 10), spread(random, 0.1, 1000), spread(random, 0.01, 10)
    theta, variance = spread(random, 0.5, 3), 2 * rate * random.uniform(0.02, 0.9)
    half, noise = spread(random, 0.1, 3), random.uniform(0, 0.5) * gain**0.5
    w = np.linspace(-200, 8, 400_001)  # ln(x / K)
    log_law = 2 / variance * ((rate - variance / 2) * w - rate * np.exp(theta * w) / theta)
    law = np.exp(log_law - log_law.max())
    eaten = gain * integrate.simpson(law * special.expit(w - np.log(half))) / integrate.simpson(law)
    exact = eaten * random.choice([-1, 1]) * spread(random, 0.03, 0.9)
    model = SATURATED.replace(
        r=rate, K=size, theta=theta, c=gain, half=half * size, d=eaten - exact - noise**2 / 2,
        sigma=(variance**0.5, noise),
    )  # fmt: skip
    return Drawn(model, "invader", exact)


def stages(random):
    """The ratio of two noisy stages has a generalised inverse Gaussian law."""
    rate = spread(random, 0.01, 10)
    grow, die, fade, breed = (rate * spread(random, 0.1, 3) for _ in range(4))
    sigma = rate**0.5 * random.uniform(0.2, 1, 2)
    young, old = np.array([-grow - die, -fade]) - sigma**2 / 2
    variance, coupling = np.sum(sigma**2), (grow * breed) ** 0.5
    order, w = 2 * (young - old) / variance, 4 * coupling / variance
    exact = old + coupling * special.kve(order + 1, w) / special.kve(order, w)
    values = {"grow": grow, "die": die, "fade": fade, "breed": breed, "sigma": sigma}
    return Drawn(STAGED.replace(**values, K=spread(random, 0.1, 1000)), "invader", exact)


def closed_epidemic(random):
    """Immunity wanes, so without the disease the whole population is susceptible."""
    recovery, u0 = spread(random, 0.01, 10), random.dirichlet([2] * 4) * spread(random, 0.1, 1000)
    onset, waning = recovery * spread(random, 0.3, 3), recovery * spread(random, 0.01, 1)
    contact = recovery * spread(random, 1.05, 4) ** random.choice([-1, 1])
    exact = np.linalg.eigvals([[-onset, contact], [onset, -recovery]]).max()
    model = CLOSED.replace(b=contact / u0.sum(), k=onset, g=recovery, w=waning)
    return Drawn(model, "I", exact, tuple(u0))


FAMILIES = (
    plain, sine, square, regimes, harvest, jumps, delay, quadrature, stages, closed_epidemic,
)  # fmt: skip


def judged(family, number, seed):
    """Whether the verdict is "right", "wrong" or "undecided"; and how the error fares."""
    drawn = family(np.random.default_rng([seed, FAMILIES.index(family), number]))
    with unwarned():
        rate = pp.invasion_rate(drawn.model, drawn.invader, u0=drawn.u0, seed=number)
        outcome = pp.verdict(drawn.model, drawn.u0, seed=number)[drawn.invader].outcome
    expected = "persists" if drawn.exact > 0 else "dies out"
    word = {expected: "right", "undecided": "undecided"}.get(outcome, "wrong")
    if not np.isfinite(rate.error):
        return word, "infinite"
    return word, "covers" if abs(rate.value - drawn.exact) <= rate.error else "misses"


if __name__ == "__main__":
    count, seed = (*map(int, sys.argv[1:]), *(300, 0)[len(sys.argv) - 1 :])
    total = Counter()
    for family in FAMILIES:
        began = time.perf_counter()
        found = [judged(family, k, seed) for k in range(count // len(FAMILIES))]
        for k, pair in enumerate(found):
            if pair != ("right", "covers"):
                print(f"  {family.__name__} {k}: {', '.join(pair)}")
        words = Counter(word for pair in found for word in pair)
        total += words
        seconds = time.perf_counter() - began
        print(f"{family.__name__:16} {seconds:5.0f} s  {dict(words)}", flush=True)
    print(dict(total))
