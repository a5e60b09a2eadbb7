"""All that the paths of one parameter set share, worked out before the loop."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._forcings.forcing import Forcing, Stretch, Values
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
from .schemes import SCHEMES, Numbers
from .tally import Watch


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
        self.limits = [jnp.asarray(limit, float) for limit in limits]
        self.scheme, self.held = SCHEMES[plan.scheme], start.held
        # Neighbouring half steps of drift are merged, unless an event can fall between them.
        self.merged = self.scheme.splits and not any(forcing.sudden for forcing in self.forcings)
        values = {name: guard(form, name, jnp.asarray(x, float)) for name, x in values.items()}
        self.variants = list(map(self._completed, form.variants(values)))
        self.p = self.variants[0]
        self.varying = frozenset(name for x in self.forcings for name in x.varies(self.variants))
        settles = any(type(forcing).settle is not Forcing.settle for forcing in self.forcings)
        self.moving = plan.careful or settles or not can_be_steady(self.rates, self.varying)
        self.start = [
            Wide.of(guard(form, f"u0_{name}", jnp.asarray(x, float)), jnp.asarray(e, jnp.int32))
            for name, x, e in zip(form.states, start.mantissa, start.exponent, strict=True)
        ]
        first = Moving(self.rates, self.varying, self.start, self.p, plan.careful)
        self.ready = self.start if self.moving else seeded(first, self.p, self.clock.h)
        self.valid = rules.hold(self._rules(values))
        self.watch = Watch(form, start, self.clock, plan.segments)
        self.can_be_rare: Any = True
        if self.held:
            variances = partial(self._variances, first)
            self.can_be_rare = rarity.has_limit(first, self.p, self.held, variances)

    def _variances(self, numbers: Moving, state: State) -> list[Any]:
        stretch = self.stretch(numbers, state, jnp.zeros(()), self.clock.h, self.p)
        return [sum(x.variance(stretch, {i: 1}) for x in self.forcings) for i in range(len(state))]

    def _completed(self, values: Values) -> Values:
        """With the derived parameters, and each forcing's constants."""
        rates, p = self.rates, dict(values)
        given = [values.get(name, jnp.zeros(())) for name in rates.given]
        parts = list(map(jnp.asarray, evaluate(rates.derivation_program(), given)))
        p |= {name: Wide(*parts[3 * k : 3 * k + 3]) for k, name in enumerate(rates.derived)}
        for forcing in self.forcings:
            p |= forcing.prepare(values, self.form.states, self.clock.h / self.plan.refine)
        return p

    def _rules(self, values: Values) -> list[Rule]:
        holds = [
            jnp.isfinite(p[name].mantissa) for p in self.variants for name in self.rates.derived
        ]
        found: list[Rule] = []
        if not self.plan.checked:
            holds += [(x.mantissa >= 0) & jnp.isfinite(x.mantissa) for x in self.start]
            holds += [(limit > 0) & jnp.isfinite(limit) for limit in self.limits]
            found += rules.parameter_rules(self.form, values)
            found += rules.step_rules(self.form, values, self.clock.h, self.plan.sampler)
        return [*found, *(Rule("", flag, "") for flag in holds)]

    def numbers(self, state: State, p: Values) -> Moving:
        if self.moving:
            return Moving(self.rates, self.varying, state, p, self.plan.careful)
        return Steady(self.rates, self.varying, state, p, guarded=not self.plan.checked)

    def modulated(self, draws: Sequence[Any], memories: Sequence[Any]) -> Values:
        """The parameters during one stretch."""
        p = self.p
        for forcing, drawn, memory in zip(self.forcings, draws, memories, strict=True):
            p = forcing.modulate(p, self.variants, drawn, memory)
        return p

    def stretch(self, numbers: Moving, u: Numbers, t: Array, h: Array, p: Values) -> Stretch:
        return Stretch(h, p, self.plan.scheme, self.rates, partial(numbers.noise, u, t, p))
