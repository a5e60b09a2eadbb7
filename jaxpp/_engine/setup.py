"""All that the paths of one parameter set share, worked out before the loop."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._forcings.forcing import Moment, Stretch, Values
from .._model import rules
from .._model.form import Form
from .._parameters import Rule
from .._rates.interpreter import evaluate
from .._rates.wide import Wide
from . import rarity
from .arithmetic import Moving, State, Steady, can_be_steady, seeded
from .clock import Clock
from .derivatives import guard
from .plan import Plan, Start
from .schemes import SCHEMES, Factor, Numbers, drift_step


class Setup:
    def __init__(
        self,
        form: Form,
        values: Values,
        start: Start,
        limits: Sequence[Any],
        clock: Clock,
        plan: Plan,
    ) -> None:
        self.form, self.rates, self.forcings, self.plan = form, form.rates, form.active, plan
        self.clock: Clock = jax.tree.map(jnp.asarray, clock)
        columns = self.columns = form.columns
        self.limits, self.held = columns.of(limits), columns.of(start.held, bool)
        self.free = columns.of(start.kept or [True] * len(form.states), bool)
        self.scheme = SCHEMES[plan.scheme]
        # Neighbouring half steps of drift are merged, unless an event can fall between them.
        self.merged = self.scheme.splits and not any(forcing.sudden for forcing in self.forcings)
        values = {name: guard(form, name, x) for name, x in values.items()}
        values = {name: jnp.asarray(x, float) for name, x in form.packed(values).items()}
        self.variants = list(map(self._completed, form.variants(values)))
        self.p = self.variants[0]
        self.varying = frozenset(name for x in self.forcings for name in x.varies(self.variants))
        within = {
            name for x in self.forcings if x.has("vary") or x.has("move") for name in x.varies([])
        }
        self.varies_within = any(forcing.has("vary") for forcing in self.forcings)
        # The split scheme's factors are positive, but noise that is no factor need not be.
        moves = any(forcing.has("move") for forcing in self.forcings)
        self.may_go_negative = moves or not self.scheme.splits
        self.renews = bool(within & self.rates.behind_derived)
        self.varying |= {*self.rates.past, *self.rates.derived * self.renews}
        sudden = any(x.has("settle") or x.absorbs for x in self.forcings)
        # Only where the host repeats failed paths may the past be out of `Steady`'s reach.
        self.repeated = plan.checked and self.scheme.splits
        sudden |= bool(self.rates.past) and not self.repeated
        self.moving = plan.careful or sudden or not can_be_steady(self.rates, self.varying)
        pairs = zip(form.states, start.mantissa, strict=True)
        mantissas = columns.of([guard(form, f"u0_{name}", x) for name, x in pairs])
        self.start = list(map(Wide.of, mantissas, columns.of(start.exponent, jnp.int32)))
        # A number that any vmap over parameters or starts batches.
        numbers = [*values.values(), *mantissas, *self.held]
        self.witness = reduce(jnp.add, (x.ravel()[0] if x.ndim else x for x in numbers))
        first = Moving(self.rates, self.varying, self.start, self.p, plan.careful)
        self.origin = start
        self.valid = rules.hold(self._rules(values))
        self.can_be_rare: Any = True
        if self.held:
            variances = partial(self._variances, first) if any(form.absorbed) else None
            self.can_be_rare = rarity.has_limit(first, self.p, self.held, variances)

    def ready(self, start: State) -> State:
        """A path's start, made fit for the arithmetic that steps it."""
        if self.moving:
            return start
        numbers = Moving(self.rates, self.varying, start, self.p, self.plan.careful)
        return seeded(numbers, self.p, self.clock.h)

    def _variances(self, numbers: Moving, state: State) -> list[Any]:
        stretch = self.stretch(numbers, state, jnp.zeros(()), self.clock.h, self.p)
        return [sum(x.variance(stretch, {i: 1}) for x in self.forcings) for i in range(len(state))]

    def _derived(self, p: Values) -> dict[str, Any]:
        rates = self.rates
        if not rates.derived:
            return dict(p)
        given = [p.get(name, jnp.zeros(())) for name in rates.given]
        parts = list(map(jnp.asarray, evaluate(rates.derivation_program(), given)))
        return {
            **p,
            **{name: Wide(*parts[3 * k : 3 * k + 3]) for k, name in enumerate(rates.derived)},
        }

    def _renewed(self, p: Values) -> Values:
        return self._derived(p) if self.renews else p

    def _completed(self, values: Values) -> Values:
        """With the derived parameters, and each forcing's constants."""
        p, states = self._derived(self.form.packed(values)), self.form.states
        p |= {name: jnp.asarray(x, float) for name, x in p.items() if isinstance(x, np.generic)}
        for forcing in self.forcings * self.columns.in_arrays:
            kinds = forcing.columns(states) or ()
            p |= {names[0]: jnp.stack([values[name] for name in names]) for names in kinds}
        for forcing in self.forcings:
            p |= forcing.prepare(p, states[: self.rates.columns], self.clock.h / self.plan.refine)
        return p

    def _rules(self, values: Values) -> list[Rule]:
        holds = [
            jnp.isfinite(p[name].mantissa) for p in self.variants for name in self.rates.derived
        ]
        found: list[Rule] = []
        for forcing in (forcing for forcing in self.forcings if forcing.has("reach")):
            steps = self.plan.room - 3
            holds += [forcing.slowest(p) / self.clock.h <= steps for p in self.variants]
        if not self.plan.checked:
            holds += [(x.mantissa >= 0) & jnp.isfinite(x.mantissa) for x in self.start]
            holds += [(limit > 0) & jnp.isfinite(limit) for limit in self.limits]
            found += rules.parameter_rules(self.form, values)
            found += rules.step_rules(self.form, values, self.clock.h, self.plan.sampler)
        return [*found, *(Rule("", flag, "") for flag in holds)]

    def numbers(self, state: State, p: Values) -> Moving:
        if self.moving:
            return Moving(self.rates, self.varying, state, p, self.plan.careful)
        return Steady(self.rates, self.varying, state, p, not self.plan.checked, self.repeated)

    def modulated(self, draws: Sequence[Any], memories: Sequence[Any]) -> Values:
        """The parameters during one stretch."""
        p = self.p
        for forcing, drawn, memory in zip(self.forcings, draws, memories, strict=True):
            p = forcing.modulate(p, self.variants, drawn, memory)
        return p

    def varied(self, p: Values, moment: Moment, draws: Sequence[Any], memories: Any) -> Values:
        """The parameters at one moment of it."""
        for forcing, drawn, memory in zip(self.forcings, draws, memories, strict=True):
            p = forcing.vary(p, moment, drawn, memory)
        return self._renewed(p)

    def drift(
        self,
        numbers: Moving,
        u: Numbers,
        t: Array,
        h: Array,
        p: Callable[[Numbers, Any], Values],
        then: Sequence[Factor] = (),
    ) -> tuple[Numbers, Numbers]:
        # On a CPU, XLA would copy the long integer chains of `Moving` into each of their readers.
        looped = self.moving and not self.plan.accelerated
        guess, after = drift_step(numbers, u, t, h, p, looped, then)
        for forcing in self.forcings:
            after = forcing.mend(numbers, u, after)
        return guess, after

    def stretch(self, numbers: Moving, u: Numbers, t: Array, h: Array, p: Values) -> Stretch:
        noise = partial(numbers.noise, u, t, p)
        return Stretch(h, p, self.plan.scheme, self.rates, noise, numbers, u, t, self._renewed)
