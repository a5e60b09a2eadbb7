"""All that the paths of one problem share, worked out once before the loop.

`Setup` holds the problem's numbers in the form that a step needs, and decides from the model's
terms how a step is to be taken. It also has the operations that both the step and the recorders
use: choosing an arithmetic, taking a step of drift, and describing a substep to the terms.

The densities are held in columns. A column is one state, or an array of all the states of a large
model.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .._terms.forcing import Values
from .._terms.term import Substep
from .._terms.totals import with_totals_of
from .._tracing import wide
from .._tracing.conservation import structural_totals
from .._tracing.rates import Rates
from .._tracing.wide import Wide
from .arithmetic import (
    Densities,
    DensityArithmetic,
    FixedExponents,
    FreeExponents,
    State,
    can_fix_exponents,
    padded,
)
from .derivatives import guard_derivative
from .parameters import ParameterSets
from .plan import Plan
from .problem import Problem
from .schemes import SCHEMES, Drift, ParametersDuring, drift_step
from .time_grid import TimeGrid
from .xla import cpu


class Setup:
    """A problem and a plan, made ready for stepping.

    Attributes:
        initial_state: The problem's densities at time 0.
        thresholds: Each species' extinction threshold.
        thresholds_are_default: Whether each threshold was left to its default.
        is_invader: For each column, whether it is kept rare. It is empty in an ordinary run.
        is_resident: For each column, whether it has the user's history before time 0.
        scales: Each column's typical density. It is empty in an ordinary run.
        term_functions: The terms' further functions of the states, such as the size of a jump.
        crossings: In words, each way in which a term can take a density below 0.
        has_moves: Whether any noise changes a density by more than a factor.
        parameters_vary_in_step: Whether a delay or a fluctuation changes the parameters within a
            step.
        merges_drifts: Whether the last half step of drift in one step and the first in the next
            are taken as one. The drift then runs half a step ahead of the noise.
        compensates: Whether rounding errors are carried on to later steps.
        host_repeats_failures: Whether a path that fails here will be run again with more care.
        has_free_exponents: Whether the steps use `FreeExponents`, and not `FixedExponents`.
    """

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem = problem
        self.plan = plan
        self.structure = problem.structure
        self.rates = self.structure.rates
        self.terms = self.structure.terms
        self.columns = self.structure.columns
        self.scheme = SCHEMES[plan.method.scheme]
        self.time_grid: TimeGrid = jax.tree.map(jnp.asarray, problem.time_grid)

        noise_step = self.time_grid.h / plan.method.noise_refinement
        self.parameters = ParameterSets(self.structure, problem.values, noise_step)
        self._arrange_in_columns()
        self._choose_step()
        self._choose_arithmetic()

    def _arrange_in_columns(self) -> None:
        """Turn the problem's numbers, one for each state or species, into columns."""
        start = self.problem.start
        columns = self.columns
        states = self.structure.states

        mantissas = [
            guard_derivative(self.structure, f"u0_{name}", mantissa)
            for name, mantissa in zip(states, start.mantissa, strict=True)
        ]
        exponents = columns.of(start.exponent, jnp.int32)
        self.initial_state = list(map(Wide.of, columns.of(mantissas), exponents))

        self.thresholds = columns.of(self.problem.thresholds.levels)
        self.thresholds_are_default = columns.of(self.problem.thresholds.are_default, bool)
        self.is_invader = columns.of(start.is_invader, bool)
        self.is_resident = columns.of(start.is_resident or [True] * len(states), bool)
        self.scales = [wide.exp(log_scale) for log_scale in columns.of(start.log_scale)]

    def _choose_step(self) -> None:
        """Decide, from what the terms declare of themselves, which parts a step needs."""
        traits = [term.traits for term in self.terms]
        self.term_functions: list[Rates] = self.structure.declared("columns")
        self.crossings: list[str] = self.structure.declared("crossings")
        self.has_moves = any(trait.moves for trait in traits)

        # White noise varies a parameter too, but only inside its own move.
        has_fluctuations = any(trait.varies and not trait.moves for trait in traits)
        self.parameters_vary_in_step = bool(
            self.rates.past or self.structure.declared("shown") or has_fluctuations
        )

        # Two half steps of drift make one whole step only if nothing happens between them.
        acts_between_steps = any(trait.switches or trait.events for trait in traits)
        self.merges_drifts = self.scheme.splits and not (
            self.parameters_vary_in_step or acts_between_steps
        )

        keeps_totals = any(trait.keeps_totals for trait in traits)
        self._totals_kept_by_drift = structural_totals(self.rates) if keeps_totals else []
        # Restoring a total rounds every state again, so a residual would mean nothing there.
        self.compensates = self.plan.method.compensated and not self._totals_kept_by_drift

    def _choose_arithmetic(self) -> None:
        """Decide between fixed exponents, which are faster, and free ones, which always serve."""
        self.host_repeats_failures = self.plan.checked and self.scheme.splits
        # A delay or a term's function can leave the range of fixed exponents. That is rare, and so
        # is worth the risk if the host is there to repeat such a path.
        may_leave_range = bool(self.rates.past or self.term_functions)
        self.has_free_exponents = (
            self.plan.method.careful
            or (may_leave_range and not self.host_repeats_failures)
            or any(term.traits.needs_free_exponents for term in self.terms)
            or not can_fix_exponents(self.rates, self.parameters.varying)
        )

    def free_arithmetic(self, state: State, p: Values) -> FreeExponents:
        """Return an arithmetic with free exponents, for some steps that begin at this state."""
        varying = self.parameters.varying
        takes_limits = self.plan.method.careful
        once = cpu.recomputation_barrier(self.plan)
        arithmetic = FreeExponents(self.rates, varying, state, p, takes_limits, once)
        for function in self.term_functions:
            arithmetic.for_term_functions[function] = FreeExponents(
                function, varying, padded(state, function), p, takes_limits
            )
        return arithmetic

    def arithmetic(self, state: State, p: Values) -> DensityArithmetic:
        """Return the run's own kind of arithmetic, for some steps that begin at this state."""
        if self.has_free_exponents:
            return self.free_arithmetic(state, p)
        varying = self.parameters.varying
        guards_overflow = not self.plan.checked
        once = cpu.recomputation_barrier(self.plan)
        arithmetic = FixedExponents(self.rates, varying, state, p, guards_overflow, once)
        for function in self.term_functions:
            arithmetic.for_term_functions[function] = FixedExponents(
                function, varying, padded(state, function), p, guards_overflow
            )
        return arithmetic

    def evaluate_term_function(
        self, function: Rates, state: State, p: Values
    ) -> tuple[list[Array], list[Wide]]:
        """Evaluate a term's further function at any state. The function must not read the time."""
        state = padded(state, function)
        takes_limits = self.plan.method.careful
        arithmetic = FreeExponents(function, self.parameters.varying, state, p, takes_limits)
        return arithmetic.wide_drift(state, 0.0, p)

    def drift(
        self,
        arithmetic: DensityArithmetic,
        u: Densities,
        t: Array,
        h: Array,
        parameters: ParametersDuring,
    ) -> Drift:
        """Take the drift from t to t + h, and restore any total that it is meant to conserve."""
        operations = len(self.rates.program(self.parameters.varying).eqns)
        if cpu.loops_over_stages(self.plan, self.has_free_exponents, operations):
            drift = cpu.drift_step_as_loop(arithmetic, u, t, h, parameters)
        else:
            drift = drift_step(arithmetic, u, t, h, parameters, cpu.rates_once(self.plan, h))
        end = with_totals_of(self._totals_kept_by_drift, arithmetic, u, drift.end)
        return drift._replace(end=end)

    def half_drift(self, state: State, t: Array) -> tuple[DensityArithmetic, Drift]:
        """Take half a step of drift from the time t, outside the loop. Return its arithmetic too.

        This serves only where the drifts are merged, and so the parameters are constant.
        """
        p = self.parameters.first
        arithmetic = self.arithmetic(state, p)
        drift = self.drift(arithmetic, arithmetic.initial, t, self.time_grid.h / 2, lambda *_: p)
        return arithmetic, drift

    def substep(
        self, arithmetic: DensityArithmetic, u: Densities, t: Array, h: Array, p: Values
    ) -> Substep:
        """Describe to the terms a substep of the length h, whose noise acts on u at the time t."""
        return Substep(
            h=h,
            p=p,
            scheme=self.plan.method.scheme,
            rates=self.rates,
            noise=partial(arithmetic.noise, u, t, p),
            arithmetic=arithmetic,
            u=u,
            t=t,
            renewed=self.parameters.renewed,
            column=partial(arithmetic.term_function, t),
            checked=self.plan.checked,
            for_accelerator=bool(self.plan.compilation.for_accelerator),
            counters=self.structure.counters,
        )
