"""Stochastic Lotka–Volterra communities, and their fates by linear algebra alone."""

import itertools

import numpy as np

import jaxpp as pp


def lotka_volterra(r, A, sigma):
    n = len(A)
    return pp.Model(
        lambda u, p: p.r - p.A @ u,
        species={f"s{i + 1}": [f"x{i + 1}"] for i in range(n)},
        params={"r": r * np.ones(n), "A": np.array(A, float)},
        sigma=sigma * np.ones(n),
    )


def random_community(seed):
    """Competitors, a food chain or a mixture, of 2 to 6 species: r, A and sigma."""
    random, n, kind = np.random.default_rng(seed), 2 + seed % 5, seed // 5 % 3
    r, A = random.uniform(0.5, 1.5, n), np.diag(random.uniform(0.6, 1.4, n))
    rivals = (n, 1, n // 2)[kind]
    A[:rivals, :rivals] += random.uniform(0, 1.1, (rivals, rivals)) * (1 - np.eye(rivals))
    for eater in range(rivals, n):
        r[eater], A[eater, eater] = -random.uniform(0.02, 0.3), random.uniform(0.05, 0.3)
        for food in [eater - 1] if kind == 1 else random.permutation(eater)[:2]:
            A[food, eater] = random.uniform(0.4, 1.2)
            A[eater, food] = -A[food, eater] * random.uniform(0.5, 1)
    return r, A, random.uniform(0.05, 0.4, n)


def uninvadable(r, A, sigma):
    """Each set of species with positive means against which no other has a positive rate."""
    b, n = r - sigma**2 / 2, len(r)
    for members in (list(x) for k in range(n + 1) for x in itertools.combinations(range(n), k)):
        means = np.zeros(n)
        means[members] = np.linalg.solve(A[np.ix_(members, members)], b[members])
        if np.all(means[members] > 0) and np.all(np.delete(b - A @ means, members) < 0):
            yield set(members)


def judged(seed):
    """For each species: "right", "wrong" or "undecided"."""
    parts = random_community(seed)
    ends = list(uninvadable(*parts))
    for i, found in enumerate(pp.verdict(lotka_volterra(*parts), seed=seed).values()):
        inside = {i in end for end in ends}
        allowed = {"persists": True in inside, "dies out": False in inside}
        allowed["depends on chance"] = len(inside) == 2
        right = allowed.get(found.outcome, False)
        yield "undecided" if found.outcome == "undecided" else "right" if right else "wrong"


if __name__ == "__main__":
    from collections import Counter

    print(
        Counter(word for seed in sorted(range(200), key=lambda x: x % 5) for word in judged(seed))
    )
