"""All that the paths of one parameter set share, worked out before the loop."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import rules
from .._model.structure import ModelStructure
from .._parameters import Rule
from .._terms.delays import Delays
from .._terms.forcing import Values
from .._terms.term import Instant, Memory, Substep
from .._terms.totals import with_totals_of
from .._tracing import wide
from .._tracing.conservation import structural_totals
from .._tracing.interpreter import evaluate
from .._tracing.rates import STACKED_PARAMETERS, Rates
from .._tracing.wide import Wide
from . import rare_invader
from .arithmetic import FixedExponents, FreeExponents, State, can_fix_exponents, padded, seeded
from .derivatives import guard
from .plan import Plan
from .problem import Start, Thresholds
from .schemes import SCHEMES, Densities, Drift, drift_step
from .time_grid import TimeGrid


class Setup:
    """The parameters in every regime, the start, and the choice of arithmetic, for one point."""

    def __init__(
        self,
        structure: ModelStructure,
        values: Values,
        start: Start,
        thresholds: Thresholds,
        time_grid: TimeGrid,
        plan: Plan,
    ) -> None:
        self.structure, self.rates, self.terms, self.plan = (
            structure,
            structure.rates,
            structure.terms,
            plan,
        )
        self.time_grid: TimeGrid = jax.tree.map(jnp.asarray, time_grid)
        self.scheme, self.origin = SCHEMES[plan.method.scheme], start
        columns = self.columns = structure.columns
        self.limits = columns.of(thresholds.levels)
        self.thresholds_are_default = columns.of(thresholds.are_default, bool)
        self.is_invader = columns.of(start.is_invader, bool)
        self.scales = list(map(wide.exp, columns.of(start.log_scale)))
        self.free = columns.of(start.is_resident or [True] * len(structure.states), bool)

        values = {name: guard(structure, name, x) for name, x in values.items()}
        values = {name: jnp.asarray(x, float) for name, x in structure.packed(values).items()}
        self.variants = list(map(self._completed, structure.variants(values)))
        self.p = self.variants[0]
        self._read_traits()

        pairs = zip(structure.states, start.mantissa, strict=True)
        mantissas = columns.of([guard(structure, f"u0_{name}", x) for name, x in pairs])
        self.start = list(map(Wide.of, mantissas, columns.of(start.exponent, jnp.int32)))
        # A number that any vmap over parameters or starts batches.
        numbers = [*values.values(), *mantissas, *self.is_invader]
        self.witness = reduce(jnp.add, (x.ravel()[0] if x.ndim else x for x in numbers))
        self.valid = rules.all_hold(self._rules(values))
        self.can_be_rare: Array | bool = True
        if self.is_invader:
            first = self.arithmetic(self.start, self.p, moving=True)
            has_poles = any(structure.noise_reaches_zero) or self.functions
            variances = partial(self._variances, first) if has_poles else None
            self.can_be_rare = rare_invader.has_limit(first, self.p, self.is_invader, variances)

    def _read_traits(self) -> None:
        """Decide from what the terms declare how a step is to be taken."""
        structure, rates, traits = self.structure, self.rates, [term.traits for term in self.terms]
        self.functions: list[Rates] = structure.declared("columns")
        self.crossings: list[str] = structure.declared("crossings")
        self.moves = any(x.moves for x in traits)
        # White noise changes its parameter only within its own move.
        self.varies_within = bool(rates.past or structure.declared("shown"))
        self.varies_within |= any(x.varies and not x.moves for x in traits)
        # Neighbouring half steps of drift are merged, unless the rates can change between them.
        interrupted = self.varies_within or any(x.switches or x.events for x in traits)
        self.merged = self.scheme.splits and not interrupted
        # The split scheme's factors are positive, but other noise, or a loss, need not be.
        self.may_go_negative = self.moves or rates.has_delayed_loss or not self.scheme.splits
        self.totals = structural_totals(rates) if any(x.keeps_totals for x in traits) else []
        # Restoring a total rounds every state again, so a residual would mean nothing there.
        self.compensates = self.plan.method.compensated and not self.totals

        first, within = self.p, set(structure.declared("varies"))
        self.switched = [x for x in first if any(p[x] is not first[x] for p in self.variants)]
        self.renews = bool(within & rates.derivation_inputs)
        self.varying = frozenset(
            [*self.switched, *within, *rates.past, *rates.derived * self.renews]
        )
        # The host repeats a path that has left the range of `FixedExponents`.
        # Where there is no host to do
        # so, whatever may leave that range needs `FreeExponents` from the start.
        self.repeated = self.plan.checked and self.scheme.splits
        may_leave = bool(rates.past or self.functions) and not self.repeated
        self.moving = (
            self.plan.method.careful or may_leave or any(x.needs_free_exponents for x in traits)
        )
        self.moving = self.moving or not can_fix_exponents(rates, self.varying)

    def _derived(self, p: Values) -> dict[str, Any]:
        """Add the parameters that the rates derive from others, each with its own exponent."""
        rates = self.rates
        if not rates.derived:
            return dict(p)
        given = [p.get(name, jnp.zeros(())) for name in rates.parameter_names]
        parts = list(map(jnp.asarray, evaluate(rates.derivation_program(), given)))
        return {
            **p,
            **{name: Wide(*parts[3 * k : 3 * k + 3]) for k, name in enumerate(rates.derived)},
        }

    def _renewed(self, p: Values) -> Values:
        return self._derived(p) if self.renews else p

    def _completed(self, values: Values) -> Values:
        """The parameters together with those derived from them, and with each term's constants."""
        p, states = self._derived(self.structure.packed(values)), self.structure.states
        p |= {name: jnp.asarray(x, float) for name, x in p.items() if isinstance(x, np.generic)}
        if self.rates.stack:
            p[STACKED_PARAMETERS] = jnp.array(
                [p.get(x, 0.0) for x in self.rates.entries(STACKED_PARAMETERS)], float
            )
        if self.columns.in_arrays:
            kinds = defaultdict(list)
            for x in self.structure.per_state_parameters:
                kinds[x.column].append(values[x.name])
            p |= {name: jnp.stack(entries) for name, entries in kinds.items()}
        for term in self.terms:
            p |= term.constants(
                p,
                states[: self.rates.columns],
                self.time_grid.h / self.plan.method.noise_refinement,
            )
        return p

    def _rules(self, values: Values) -> list[Rule]:
        """List what must hold of the input and has not been checked on the host."""
        holds = [
            jnp.isfinite(p[name].mantissa) for p in self.variants for name in self.rates.derived
        ]
        found: list[Rule] = []
        for name in self.structure.declared("lags"):
            holds += [
                p[name] / self.time_grid.h <= self.plan.method.history_capacity - 3
                for p in self.variants
            ]
        if not self.plan.checked:
            holds += [(x.mantissa >= 0) & jnp.isfinite(x.mantissa) for x in self.start]
            holds += [(limit > 0) & jnp.isfinite(limit) for limit in self.limits]
            found += rules.parameter_rules(self.structure, values)
            found += rules.step_rules(
                self.structure, values, self.time_grid.h, self.plan.method.sampler
            )
        return [*found, *(Rule("", flag, "") for flag in holds)]

    def _variances(self, numbers: FreeExponents, state: State) -> list[Any]:
        """Return the variance that noise gives each log density in unit time.

        The relative size of any births and deaths is added, since that too must stay bounded.
        """
        substep = self.substep(numbers, state, jnp.zeros(()), self.time_grid.h, self.p)
        return [
            sum(x.variance(substep, {i: 1}) + x.relative_jump_size(substep, i) for x in self.terms)
            for i in range(len(state))
        ]

    def arithmetic(self, state: State, p: Values, moving: bool = False) -> FreeExponents:
        """The arithmetic for some steps that begin at this state."""

        def one(rates: Rates, state: State) -> FreeExponents:
            if moving or self.moving:
                return FreeExponents(rates, self.varying, state, p, self.plan.method.careful)
            return FixedExponents(rates, self.varying, state, p, guarded=not self.plan.checked)

        numbers = one(self.rates, state)
        numbers.barriers = self.plan.compilation.keeps_barriers
        numbers.columns = {rates: one(rates, padded(state, rates)) for rates in self.functions}
        return numbers

    def column(self, rates: Rates, state: State, p: Values) -> tuple[list[Array], list[Wide]]:
        """Evaluate one of a term's further functions, which must not read t, at any state."""
        state = padded(state, rates)
        return FreeExponents(rates, self.varying, state, p, self.plan.method.careful).wide_drift(
            state, 0.0, p
        )

    def ready(self, start: State) -> State:
        """A path's start, made fit for the arithmetic that steps it."""
        if self.moving:
            return start
        return seeded(self.arithmetic(start, self.p, moving=True), self.p, self.time_grid.h)

    def history(self, start: State, times: Array) -> State:
        """The states at times up to 0: the user's history for the residents, or else the start."""
        reach = jnp.array([0.0, *(self.p[name] for name in self.structure.declared("lags"))]).max()
        given = map(Wide.of, self.structure.forcing(Delays).earlier(times, reach))
        found = list(map(wide.where, self.free, given, start)) or start
        return [Wide(*(jnp.broadcast_to(part, times.shape) for part in x)) for x in found]

    def in_regime(self, draws: Sequence[Any]) -> Values:
        """The parameters under the regime that was drawn, for one step or for each of a block's."""
        if len(self.variants) == 1:
            return self.p
        regime, _ = draws[0]  # the term that switches always draws first

        def pick(*cases: Array) -> Array:
            place = regime.reshape(regime.shape + (1,) * np.ndim(cases[0]))
            return lax.select_n(*jnp.broadcast_arrays(place, *cases))

        chosen = {x: jax.tree.map(pick, *(p[x] for p in self.variants)) for x in self.switched}
        return {**self.p, **chosen}

    def varied(self, moment: Instant, draws: Sequence[Any], memories: Sequence[Memory]) -> Values:
        """The parameters at one moment of a step."""
        p = moment.p
        for term, drawn, memory in zip(self.terms, draws, memories, strict=True):
            p = term.vary_parameters(p, moment, drawn, memory)
        return self._renewed(p)

    def drift(
        self,
        numbers: FreeExponents,
        u: Densities,
        t: Array,
        h: Array,
        p: Callable[[Densities, Array | float], Values],
    ) -> Drift:
        """The drift from t to t + h."""
        # On a CPU, XLA would copy the long integer chains of `FreeExponents` into each reader.
        # Barriers prevent that at less cost than a loop, but take longer to compile.
        plan = self.plan
        unrolled = plan.compilation.for_accelerator or (
            plan.compilation.keeps_barriers and not (plan.compilation.quick or plan.method.careful)
        )
        looped = self.moving and not unrolled
        drift = drift_step(numbers, u, t, h, p, looped)
        return drift._replace(end=with_totals_of(self.totals, numbers, u, drift.end))

    def substep(
        self, numbers: FreeExponents, u: Densities, t: Array, h: Array, p: Values
    ) -> Substep:
        """What a term is told when its noise is to act on the state u."""
        noise, column = partial(numbers.noise, u, t, p), partial(numbers.column, t)
        return Substep(
            h, p, self.plan.method.scheme, self.rates, noise, numbers, u, t, self._renewed, column,
            self.plan.checked, self.structure.counters,
        )  # fmt: skip
