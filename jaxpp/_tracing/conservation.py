"""What a model's drift says about its states together: conserved totals, and joint absence.

An epidemic with no births keeps S + I + R constant. Juveniles and adults feed each other, so they
can be absent together but not separately. Long-run studies need to know both kinds of fact, and we
find them by sampling the rates at random densities.

In this file `functions` holds the model's rates, and then those of any further noise or jump terms
that the user gave as functions. Such a term's "inflows" are its effects on the states. `variants`
holds each set of parameters that can occur in a run, such as one for each regime.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from . import host, host_rates, linearity
from .rates import RATE_KINDS, Rates

Values = Mapping[str, float]

_SMOOTH_SAMPLES = 32
_SWITCHED_SAMPLES = 4096  # A term may be on only for a short while, or in a narrow range.
_SAMPLES_PER_STATE = 4
_SAMPLES_PER_SET = 8  # So many are drawn to test whether one set of states stays absent.
_TIME_DECADES = (-2, 4)  # The powers of ten between which times are sampled.
_PAST_FACTORS = (0.5, 2)  # A past density lies between these multiples of the present one.
_LOG_DENSITY_RANGE = 9  # Totals are tested up to this far from the typical log densities.

# Each of these separates a true 0 from rounding errors, or from the tolerance of a linear program.
_SMALLEST_SINGULAR_VALUE = 1e-10
_SMALLEST_BASIS_ENTRY = 1e-8
_SMALLEST_WEIGHT = 1e-7
_WEIGHT_DECIMALS = 9


def _sample_count(rates: Rates) -> int:
    may_switch = rates.reads_time or rates.switches_with_state
    base = _SWITCHED_SAMPLES if may_switch else _SMOOTH_SAMPLES
    return base + _SAMPLES_PER_STATE * len(rates.states)


def _sample_terms(
    rates: Rates, u: np.ndarray, values: Values, random: np.random.Generator
) -> np.ndarray:
    """Return u · growth and the inflow, (2, states, samples), at random times and pasts."""
    count, samples = u.shape
    # A noise or jump term may read auxiliary variables after the states. We set those to 1.
    u = np.vstack([u, np.ones((len(rates.states) - count, samples))])
    t = 10 ** random.uniform(*_TIME_DECADES, samples)
    past: list[np.ndarray] = []
    for _ in rates.source.delays:
        past.extend(u * random.uniform(*_PAST_FACTORS, u.shape))
    derived = host_rates.derived_values(rates, values)
    parameters = host_rates.parameter_inputs(rates, values, derived)

    outputs = host.run(rates.delayed.float64_program, [*u, t, *parameters, *past])
    growth, inflow, _ = np.reshape(outputs, (len(RATE_KINDS), *u.shape))
    with np.errstate(all="ignore"):
        terms = np.array([np.where(u > 0, u * growth, 0), np.nan_to_num(inflow)])
    return terms[:, :count]


def _is_fed(
    functions: Sequence[Rates], u: np.ndarray, values: Values, random: np.random.Generator
) -> np.ndarray:
    """Test whether anything can raise each state in each sample of u, (states, samples)."""
    rates, *noise_terms = functions
    is_fed = np.zeros(u.shape, bool)
    for term in noise_terms:
        _, effect = _sample_terms(term, u, values, random)
        is_fed |= effect != 0  # A noise acts in both directions.
    _, inflow = _sample_terms(rates, u, values, random)
    return is_fed | (inflow > 0)


def conserved_totals(
    functions: Sequence[Rates], variants: Sequence[Values], typical: np.ndarray
) -> np.ndarray:
    """Find the weighted sums of states that neither the drift nor the noise can change.

    The weights w of such a sum satisfy w · f(u) = 0 for every flow f at every u. So they lie in the
    left null space of a matrix of sampled flows.

    Args:
        functions: The model's rates, and then those of its further terms.
        variants: The sets of parameters under all of which a sum must be conserved.
        typical: A typical density for each state. A state with 0 is absent, and gets the weight 0.

    Returns:
        The weights, (totals, states). None is negative, and the largest in each row is 1. A state
        that never changes is a total by itself.
    """
    random = np.random.default_rng(0)
    present = np.flatnonzero(typical)
    samples = _sample_count(functions[0])
    # Each sample's states are alike in size, so that no flow hides in the rounding of another.
    common_offsets = np.linspace(-_LOG_DENSITY_RANGE, _LOG_DENSITY_RANGE, samples)
    u = typical[:, None] * np.exp(random.uniform(-1, 1, (len(typical), samples)) + common_offsets)

    sampled = [
        _sample_terms(rates, u, values, random) for rates in functions for values in variants
    ]
    terms = np.concatenate(sampled, axis=2)
    is_usable = np.isfinite(terms).all(axis=(0, 1))
    terms = terms[:, present][..., is_usable]
    if not terms.size:
        return np.zeros((0, len(typical)))

    flows, state_units = _equilibrated_flows(terms)
    totals = _nonnegative_combinations(_left_null_space(flows)) / state_units
    weights = np.zeros((len(totals), len(typical)))
    weights[:, present] = totals / totals.max(axis=1, keepdims=True, initial=0)
    return weights


def _equilibrated_flows(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the terms, and scale each state and each sample so that all have the same weight.

    Returns:
        The scaled net flows, (states, samples), and the unit of each state's flows, (states,).
    """
    sizes = abs(terms).sum(axis=0)
    with np.errstate(all="ignore"):
        state_units = np.median(np.nan_to_num(sizes / sizes.max(axis=0)), axis=1)
        state_units = np.where(state_units > 0, state_units, 1)
        sample_units = (sizes / state_units[:, None]).max(axis=0)
        flows = np.nan_to_num(terms.sum(axis=0) / state_units[:, None] / sample_units)
    return flows, state_units


def _left_null_space(matrix: np.ndarray) -> np.ndarray:
    """Return, as columns, an orthonormal basis of the vectors w with w @ matrix = 0."""
    rows, columns = matrix.shape
    vectors, singular_values, _ = np.linalg.svd(matrix, full_matrices=columns < rows)
    singular_values = np.pad(singular_values, (0, rows - len(singular_values)))
    return vectors[:, singular_values < _SMALLEST_SINGULAR_VALUE]


def _nonnegative_combinations(basis: np.ndarray) -> np.ndarray:
    """Combine the columns into vectors, (vectors, states), that have no negative entry.

    For each state that no vector covers yet, a linear program finds the combination with the least
    sum in which that state has the weight 1. That combination involves few other states.
    """
    combinations = np.zeros((0, len(basis)))
    for state in np.flatnonzero(abs(basis).max(axis=1, initial=0) > _SMALLEST_BASIS_ENTRY):
        from scipy.optimize import linprog  # It is slow to import, and most models have no total.

        if combinations[:, state].any():
            continue
        solution = linprog(
            c=basis.sum(axis=0),
            A_ub=-basis,
            b_ub=np.zeros(len(basis)),
            A_eq=basis[[state]],
            b_eq=[1],
            bounds=(None, None),
        )
        if solution.success:
            weights = basis @ solution.x
            weights = np.where(weights > _SMALLEST_WEIGHT * weights.max(), weights, 0)
            combinations = np.vstack([combinations, weights])
    return combinations


@lru_cache(256)
def structural_totals(rates: Rates) -> list[dict[int, float]]:
    """Find the sums of several states that the drift conserves, whatever the parameters are.

    Each sum maps the positions of its states to their weights.
    """
    if not linearity.is_analytic(rates):
        return []
    random = np.random.default_rng(0)

    def random_parameters() -> Values:
        return {name: random.uniform(*host.ORDINARY_RANGE) for name in rates.parameter_names}

    # Weights that depend on the parameters cannot suit two random sets of them.
    variants = [random_parameters(), random_parameters()]
    totals = []
    for weights in conserved_totals([rates], variants, np.ones(len(rates.states))):
        weights = weights.round(_WEIGHT_DECIMALS)
        members = np.flatnonzero(weights).tolist()
        if len(members) > 1:
            totals.append({state: float(weights[state]) for state in members})
    return totals


def _random_densities(
    is_present: np.ndarray, samples: int, decades: int, random: np.random.Generator
) -> np.ndarray:
    """Draw densities, (states, samples), within so many powers of ten of 1, or 0 where absent."""
    densities = 10 ** random.uniform(-decades, decades, (len(is_present), samples))
    return np.where(is_present, densities, 0.0)


def ever_present(
    functions: Sequence[Rates], variants: Sequence[Values], present: np.ndarray
) -> np.ndarray:
    """Mark each state that is `present` at the start, or is later fed by those that are."""
    random = np.random.default_rng(0)
    samples = _sample_count(functions[0])
    has_inflow = np.any([rates.has_inflow[: len(present)] for rates in functions], axis=0)
    # In the longest chain, each round reaches one more of the absent states that have an inflow.
    for _ in range(np.count_nonzero(has_inflow & ~present)):
        u = _random_densities(present[:, None], samples, decades=6, random=random)
        for values in variants:
            present = present | _is_fed(functions, u, values, random).any(axis=1)
    return present


class _SiphonSearch:
    """Search for *siphons*: sets of states whose inflows all vanish when the whole set is 0.

    Once absent, such a set stays absent. A set of states is a boolean mask, (states,).
    """

    def __init__(self, functions: Sequence[Rates], values: Values, totals: np.ndarray) -> None:
        self._functions = functions
        self._values = values
        self._totals = totals
        self._random = np.random.default_rng(0)
        self._dead_ends: set[bytes] = set()

    def largest_within(self, sets: np.ndarray) -> np.ndarray:
        """Shrink each of the sets, (sets, states), to the largest siphon in it, which may be empty.

        We drop the members that the states outside the set can feed, until there are none.
        """
        while True:
            is_present = ~np.repeat(sets, _SAMPLES_PER_SET, axis=0).T
            u = _random_densities(is_present, is_present.shape[1], decades=3, random=self._random)
            by_sample = _is_fed(self._functions, u, self._values, self._random)
            is_fed = by_sample.T.reshape(-1, _SAMPLES_PER_SET, len(u)).any(axis=1)
            if not np.any(sets & is_fed):
                return sets
            sets = sets & ~is_fed

    def minimal_within(self, siphon: np.ndarray) -> np.ndarray | None:
        """Find a smallest siphon within this one that can become empty, if there is any."""
        if siphon.tobytes() in self._dead_ends:
            return None
        each_member = np.eye(len(siphon), dtype=bool)[siphon]
        parts = self.largest_within(siphon & ~each_member)
        for part in sorted(filter(np.any, parts), key=np.count_nonzero):
            minimal = self.minimal_within(part)
            if minimal is not None:
                return minimal

        holds_a_total = any(siphon[weights > 0].all() for weights in self._totals)
        if holds_a_total:
            self._dead_ends.add(siphon.tobytes())
            return None
        return siphon


def rare_together(
    functions: Sequence[Rates], values: Values, totals: np.ndarray
) -> list[list[int]]:
    """Find disjoint groups of states that can be absent together, though no part of a group can.

    These are the minimal siphons of Petri nets (Angeli, De Leenheer and Sontag, 2007, "A Petri net
    approach to the study of persistence in chemical reaction networks"). A state that can be absent
    by itself is in no group.

    Args:
        functions: The model's rates, and then those of its further terms.
        values: The parameters.
        totals: The weights of the conserved totals, (totals, states). A group that holds all of
            one total can never be absent, and is left out.
    """
    search = _SiphonSearch(functions, values, totals)
    single_states = np.eye(len(functions[0].states), dtype=bool)
    remaining = ~search.largest_within(single_states).diagonal()

    groups: list[list[int]] = []
    while True:
        (remaining,) = search.largest_within(remaining[None])
        group = search.minimal_within(remaining) if remaining.any() else None
        if group is None:
            return groups
        groups.append(np.flatnonzero(group).tolist())
        remaining = remaining & ~group
