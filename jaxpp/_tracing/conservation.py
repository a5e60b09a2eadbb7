"""What a model's drift says of its states together: conserved totals, and who is rare with whom."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from . import host, host_rates, linearity
from .rates import Rates

Values = Mapping[str, float]


def _sample_count(rates: Rates) -> int:
    """Many more where a term may be switched on only for a short while, or in a narrow range."""
    return (4096 if rates.reads_time or rates.switches_with_state else 32) + 4 * len(rates.states)


def _terms(
    rates: Rates, u: np.ndarray, values: Values, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """u · growth and the inflow, each (states, rows), at random times and with random pasts."""
    t = 10 ** random.uniform(-2, 4, u.shape[1])
    past = [x * random.uniform(0.5, 2, x.shape) for _ in rates.source.delays for x in u]
    rest = host_rates.parameter_inputs(rates, values, host_rates.derived_values(rates, values))
    found = host.run(rates.delayed.float64_program, [*u, t, *rest, *past])
    growth, inflow, _ = np.reshape(found, (3, *u.shape))
    with np.errstate(all="ignore"):
        return np.where(u > 0, u * growth, 0), np.nan_to_num(inflow)


def _column_terms(
    column: Rates, u: np.ndarray, values: Values, random: np.random.Generator
) -> np.ndarray:
    """The same for a general term's column, whose entries for the states are its inflows."""
    padded = np.r_[u, np.ones((len(column.states) - len(u), u.shape[1]))]
    return np.array(_terms(column, padded, values, random))[:, : len(u)]


def _is_fed(
    functions: Sequence[Rates], u: np.ndarray, values: Values, random: np.random.Generator
) -> np.ndarray:
    """Whether the drift, which comes first, or any general term can raise each state of u."""
    rates, *columns = functions
    moves = [_column_terms(x, u, values, random)[1] != 0 for x in columns]
    return np.any([_terms(rates, u, values, random)[1] > 0, *moves], axis=0)


def conserved_totals(
    functions: Sequence[Rates], variants: Sequence[Values], typical: np.ndarray
) -> np.ndarray:
    """The weights, (totals, states), of the sums that are kept under all these parameters.

    `functions` holds the model's rates, and then the columns of any general terms.
    The states whose `typical` density is 0 are absent, and have the weight 0. No weight is
    negative. A state that does not move is a total by itself.
    """
    random, present = np.random.default_rng(0), np.flatnonzero(typical)
    # Each sample's states are alike in size, so that no flow hides in the rounding of another.
    rates, *columns = functions
    shape = len(typical), _sample_count(rates)
    u = typical[:, None] * np.exp(random.uniform(-1, 1, shape) + np.linspace(-9, 9, shape[1]))
    terms = np.concatenate(
        [_terms(rates, u, values, random) for values in variants]
        + [_column_terms(x, u, values, random) for x in columns for values in variants],
        axis=2,
    )
    terms = terms[:, present][..., np.isfinite(terms).all(axis=(0, 1))]
    if not terms.size:
        return np.zeros((0, len(typical)))
    sizes = abs(terms).sum(axis=0)
    with np.errstate(all="ignore"):  # each state's flows in units of their own, and each sample's
        units = np.median(np.nan_to_num(sizes / sizes.max(axis=0)), axis=1)
        units = np.where(units > 0, units, 1)[:, None]
        flows = np.nan_to_num(terms.sum(axis=0) / units / (sizes / units).max(axis=0))
    left, strengths, _ = np.linalg.svd(flows, full_matrices=flows.shape[1] < len(flows))
    kept = left[:, np.r_[strengths, np.zeros(len(left))][: len(left)] < 1e-10]
    found = _positive_combinations(kept) / units.T
    weights = np.zeros((len(found), len(typical)))
    weights[:, present] = found / found.max(axis=1, keepdims=True, initial=0)
    return weights


@lru_cache(256)
def structural_totals(rates: Rates) -> list[dict[int, float]]:
    """The sums of several states that the drift keeps, whatever the parameters are.

    Each gives the weights of its members by their places.
    """
    if not linearity.is_generic(rates):
        return []
    random = np.random.default_rng(0)
    variants = [
        {name: random.uniform(0.3, 0.9) for name in rates.parameter_names} for _ in range(2)
    ]
    rows = conserved_totals([rates], variants, np.ones(len(rates.states))).round(9)
    totals = [{int(i): float(row[i]) for i in np.flatnonzero(row)} for row in rows]
    return [total for total in totals if len(total) > 1]


def _positive_combinations(basis: np.ndarray) -> np.ndarray:
    """Vectors with no negative entry in the span of the columns, each with few other entries."""
    found = np.zeros((0, len(basis)))
    for i in np.flatnonzero(abs(basis).max(axis=1, initial=0) > 1e-8):
        from scipy.optimize import linprog

        if found[:, i].any():
            continue
        best = linprog(
            basis.sum(axis=0), -basis, np.zeros(len(basis)), basis[i : i + 1], [1], (None, None)
        )
        if best.success:
            row = basis @ best.x
            found = np.r_[found, [np.where(row > 1e-7 * row.max(), row, 0)]]
    return found


def ever_present(
    functions: Sequence[Rates], variants: Sequence[Values], present: np.ndarray
) -> np.ndarray:
    """For each state, whether it is `present` at the start, or comes to be fed."""
    random, shape = np.random.default_rng(0), (len(present), _sample_count(functions[0]))
    for _ in range(
        sum(np.any([x.has_inflow[: len(present)] for x in functions], axis=0) & ~present)
    ):
        u = present[:, None] * 10 ** random.uniform(-6, 6, shape)
        fed = np.concatenate([_is_fed(functions, u, values, random) for values in variants], 1)
        present = present | fed.any(axis=1)
    return present


def rare_together(
    functions: Sequence[Rates], values: Values, totals: np.ndarray
) -> list[list[int]]:
    """Disjoint sets of states that can be absent together, but no part of which can by itself.

    These are the minimal siphons of Petri nets: with such a set at 0, all its inflows vanish. One
    that holds all of a conserved total is never empty, and does not count.
    """
    random, n = np.random.default_rng(0), len(functions[0].states)

    def largest(sets: np.ndarray) -> np.ndarray:
        """Within each of the (sets, states) masks, the largest set that stays absent."""
        while True:
            u = ~np.repeat(sets, 8, axis=0).T * 10 ** random.uniform(-3, 3, (n, 8 * len(sets)))
            fed = _is_fed(functions, u, values, random).T.reshape(-1, 8, n).any(axis=1)
            if not np.any(sets & fed):
                return sets
            sets = sets & ~fed

    def minimal(within: np.ndarray) -> np.ndarray | None:
        if within.tobytes() in barren:
            return None
        smaller = largest(within & ~np.eye(n, dtype=bool)[within])
        for part in sorted((x for x in smaller if x.any()), key=np.count_nonzero):
            if (found := minimal(part)) is not None:
                return found
        if not any(within[row > 0].all() for row in totals):
            return within
        barren.add(within.tobytes())
        return None

    barren: set[bytes] = set()
    groups, left = [], np.array(~largest(np.eye(n, dtype=bool)).any(axis=0))
    while (left := largest(left[None])[0]).any() and (group := minimal(left)) is not None:
        groups.append(np.flatnonzero(group).tolist())
        left = left & ~group
    return groups
