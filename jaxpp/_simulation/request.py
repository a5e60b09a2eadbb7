"""A checked request: a model, a start, a clock and a seed, ready for the engine."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import choice, is_traced, number, numeric, per_state, unknown, whole
from .._engine.clock import Clock, count_steps
from .._engine.counts import LARGEST_MEAN
from .._engine.derivatives import moves_events
from .._engine.plan import Outcome, Plan
from .._engine.rates import State
from .._engine.scan import Stepper
from .._engine.schemes import SCHEMES
from .._models.model import Model, check_model

EXTINCTION_THRESHOLD = 1e-6
MOST_STEPS = 10**9


class Request(eqx.Module):
    model: Model
    start: State
    limits: list[Any]
    clock: Clock
    seed: Any
    plan: Plan = eqx.field(static=True)

    def replace(self, **fields: Any) -> "Request":
        return dataclasses.replace(self, **fields)

    def planned(self, **choices: Any) -> "Request":
        return self.replace(plan=dataclasses.replace(self.plan, **choices))

    def _state_of(self, name: str) -> int | None:
        state = name.removeprefix("u0_")
        is_start = name not in self.model._values and state != name and state in self.model.states
        return self.model.states.index(state) if is_start else None

    def _is_variance(self, name: str) -> bool:
        return re.fullmatch(r"sigma\d+_sq", name) is not None

    def value(self, name: str) -> Any:
        """Of a parameter, of a variance such as sigma1_sq, or of a start such as u0_x."""
        if (i := self._state_of(name)) is not None:
            return self.start.mantissa[i] * 2.0 ** self.start.exponent[i]
        if self._is_variance(name):
            return self.model._values[name.removesuffix("_sq")] ** 2
        return self.model._values[name]

    def changed(self, changes: Mapping[str, Any]) -> "Request":
        """With other values for the names that `value` takes, unchecked."""
        values = dict(self.model._values)
        mantissa, exponent = map(list, self.start)
        for name, value in changes.items():
            if (i := self._state_of(name)) is not None:
                mantissa[i], exponent[i] = value, np.int32(0)
            elif self._is_variance(name):
                values[name.removesuffix("_sq")] = value**0.5
            else:
                values[name] = value
        return self.replace(model=self.model._with(values), start=State(mantissa, exponent))

    def batched_over(self, names: Sequence[str]) -> "Request":
        """Ready for a vmap over these names."""
        return self.planned(rate_varies=self.plan.rate_varies or any(map(moves_events, names)))

    def finer(self, m: int) -> "Request":
        return self.replace(clock=self.clock.finer(m))

    def run(self, indices: Array) -> Outcome:
        start = State(
            *(
                [jnp.asarray(x, dtype) for x in xs]
                for xs, dtype in zip(self.start, (float, jnp.int32), strict=True)
            )
        )
        limits = [jnp.asarray(limit, float) for limit in self.limits]
        clock = jax.tree.map(jnp.asarray, self.clock)
        stepper = Stepper(self.model._form, self.model._values, start, limits, clock, self.plan)
        return stepper.paths(self.seed, indices)


def variable_names(model: Model) -> list[str]:
    """All that a sweep can vary and a sensitivity can be taken in."""
    names = list(model.parameters)
    variances = [f"{name}_sq" for name in names if re.fullmatch(r"sigma\d+", name)]
    return [*names, *variances, *(f"u0_{state}" for state in model.states)]


def _start(model: Model, u0: Any) -> State:
    if isinstance(u0, Mapping):
        if set(u0) != set(model.states):
            raise ValueError(f"u0 must name each of {', '.join(model.states)}, but got {u0!r}.")
        u0 = [u0[state] for state in model.states]
    mantissas, exponents = [], []
    for state, entry in zip(model.states, per_state("u0", u0, model.states), strict=True):
        if np.ndim(entry):
            raise ValueError("u0 must hold one number per state. For many starts use jax.vmap.")
        exponent = 0
        if not is_traced(entry):
            if not 0 <= entry < np.inf:
                raise ValueError(f"u0 must be finite and >= 0, but is {entry:g} for {state}.")
            if entry and not 1e-30 < entry < 1e30:
                entry, exponent = np.frexp(entry)
        mantissas.append(entry)
        exponents.append(np.int32(exponent))
    return State(mantissas, exponents)


def _limits(model: Model, given: Any) -> list[Any]:
    limits = dict.fromkeys(model.species, EXTINCTION_THRESHOLD)
    for name, value in (
        given if isinstance(given, Mapping) else dict.fromkeys(limits, given)
    ).items():
        if name not in limits:
            raise unknown("species in extinction_threshold", name, limits)
        limit = limits[name] = numeric("extinction_threshold", value)
        if np.ndim(limit) or not (is_traced(limit) or 1e-30 <= limit <= 1e30):
            raise ValueError(
                "extinction_threshold must be a number from 1e-30 to 1e30, or a dict of them by "
                f"species, but got {value!r}."
            )
    return [numeric("extinction_threshold", limit) for limit in limits.values()]


def _seed(seed: Any, key: Any) -> Any:
    """Two 32-bit words, the same for seed=n as for key=jax.random.key(n)."""
    if key is None:
        if is_traced(seed):
            return jnp.stack([jnp.uint32(0), jnp.asarray(seed).astype(jnp.uint32)])
        return np.array([0, whole("seed", 0 if seed is None else seed, 0, 2**32 - 1)], np.uint32)
    if seed is not None:
        raise ValueError("Both seed and key were given. Keep one of them.")
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed else key
    if getattr(words, "dtype", None) != np.uint32 or words.shape not in ((2,), (4,)):
        raise ValueError(f"key must be one key from jax.random.key, but got {key!r}. Or use seed=.")
    return words if len(words) == 2 else words[:2] + words[2:] * np.uint32(2654435761)


def _clock(t1: Any, dt: Any, burn_in: Any) -> Clock:
    t1, dt, burn_in = number("t1", t1), number("dt", dt), number("burn_in", burn_in, zero=True)
    if burn_in >= t1:
        raise ValueError(f"burn_in must be less than t1={t1:g}, but is {burn_in:g}. Raise t1.")
    if t1 / dt > MOST_STEPS:
        raise ValueError(
            f"t1={t1:g} and dt={dt:g} make {t1 / dt:.3g} steps; the limit is {MOST_STEPS:.0e}. "
            "Raise dt or lower t1."
        )
    return Clock.build(t1, count_steps(t1, dt), burn_in)


def check_step_limits(request: Request) -> None:
    """Refuse events that are too frequent for the step. Parameters may be arrays."""
    h, sampler = request.clock.h, request.plan.sampler
    values = {name: v for name, v in request.model._values.items() if not is_traced(v)}
    for name, value in values.items():
        if re.fullmatch(r"jump_rate(_regime\d+)?", name):
            if np.max(value) * h > LARGEST_MEAN[sampler]:
                raise ValueError(
                    f"{name} * dt is {np.max(value) * h:g}, but sampler={sampler!r} takes at most "
                    f"{LARGEST_MEAN[sampler]:g} jumps a step on average. Lower dt."
                )
        elif re.fullmatch(r"impulse\d+_period", name):
            second = value * (1 + values.get(name.replace("period", "phase"), 1))
            if np.min(value) < h * (1 - 1e-9) or np.min(second) <= h:
                raise ValueError(
                    f"{name} is {np.min(value):g}, so two impulses fall in one step of dt={h:g}. "
                    "Lower dt."
                )


def build_request(
    model: Model,
    *,
    u0: Any,
    t1: Any,
    dt: Any,
    burn_in: Any = 0.0,
    seed: Any = None,
    key: Any = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
    **others: Any,
) -> Request:
    for name in others:
        raise unknown("argument", name, ("burn_in", "seed", "key", "scheme", "sampler"))
    for name, value in check_model(model)._values.items():
        if np.ndim(value):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but a run takes one number. "
                "For many values use jaxpp.sweep or jax.vmap."
            )
    plan = Plan(choice("scheme", scheme, SCHEMES), choice("sampler", sampler, LARGEST_MEAN))
    # One dtype, however the numbers were typed, so that the compiled program is reused.
    values = {name: numeric(name, value) for name, value in model._values.items()}
    request = Request(
        model._with(values),
        _start(model, u0),
        _limits(model, extinction_threshold),
        _clock(t1, dt, burn_in),
        _seed(seed, key),
        plan,
    )
    check_step_limits(request)
    return request
