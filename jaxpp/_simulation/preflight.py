"""Look at the rates at the start before a run: refuse nonsense, and warn of a coarse step."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced, warn
from .._engine.clock import BLOCK
from .._engine.rates import State
from .._engine.schemes import SCHEMES
from .._models import rules
from .._models.model import Model
from .request import Request

_BATCH = 1024


class _Rates(NamedTuple):
    """With leading axes (points, regimes)."""

    u: Any
    rates: Any  # growth, inflow and noise, on an axis of 3
    slopes: Any  # their Jacobians
    sigma: Any
    jumps: Any  # the mean of |ln(1 + gamma)| times the jump rate
    derived: dict[str, Any]


def _rates_at(model: Model, start: State) -> _Rates:
    form, states = model._form, range(1, len(model.states) + 1)
    scales = jnp.exp2(jnp.clip(jnp.stack(start.exponent), -60, 60).astype(float))
    u = jnp.stack(start.mantissa) * scales

    def in_regime(regime: int) -> _Rates:
        base = form.in_regime(model._values, regime)
        p = form.with_derived(base)

        def rates(u: Array) -> Array:
            return jnp.stack([form.rate(k, u, p, 0 * u[0]) for k in ("growth", "inflow", "noise")])

        nodes = [form.law._nodes(p, i) for i in states]
        sizes = jnp.stack([jnp.sum(abs(jnp.log1p(size)) * weight) for size, weight in nodes])
        sigma = jnp.stack([p[f"sigma{i}"] for i in states])
        derived = {name: value for name, value in p.items() if name not in base}
        return _Rates(
            u, rates(u), jax.jacfwd(rates)(u), sigma, sizes * p.get("jump_rate", 0), derived
        )

    regimes = [in_regime(j) for j in range(len(form.regimes) or 1)]
    return jax.tree.map(lambda *xs: jnp.stack(xs), *regimes)


@jax.jit
def _survey(request: Request, points: Mapping[str, Array]) -> _Rates:
    def at(changes: Mapping[str, Array]) -> _Rates:
        changed = request.changed(changes)
        return _rates_at(changed.model, changed.start)

    return jax.vmap(at, axis_size=None if points else 1)(points)


def _refuse_bad_rates(model: Model, found: _Rates, defined: np.ndarray) -> None:
    for k, which in enumerate(("growth", "inflow", "noise")):
        rates, u = found.rates[defined][:, k], found.u[defined]
        bad = ~np.isfinite(rates) | ((rates < 0) & (which == "inflow"))
        for row, i in np.argwhere(bad)[:1]:
            wanted = "finite" if not np.isfinite(rates[row, i]) else ">= 0; put losses in growth"
            raise ValueError(
                f"{which} of {model.states[i]} is {rates[row, i]:g} at the start "
                f"u0={tuple(float(f'{x:.6g}') for x in u[row])}. It must be {wanted}."
            )


def _speeds(request: Request, found: _Rates, defined: np.ndarray) -> tuple[float, float]:
    """The fastest rate that the scheme must resolve, and the fastest change of a log density."""
    u, rates, slopes, sigma, jumps = (
        np.nan_to_num(x[defined], posinf=0, neginf=0) for x in found[:5]
    )
    growth, inflow, noise = np.moveaxis(rates, 1, 0)
    coupling = u[:, :, None] * slopes[:, 0] + slopes[:, 1]
    own = np.maximum(abs(growth), (sigma * noise) ** 2 / 2)
    # The default scheme is exact for a state with constant growth and nothing else.
    is_exact = ~slopes.any(axis=(1, 3)) & (inflow == 0) & SCHEMES[request.plan.scheme].splits
    fastest = max(abs(np.linalg.eigvals(coupling)).max(initial=0), own[~is_exact].max(initial=0))
    return float(fastest), float((own + jumps).max(initial=0))


def _span(h: float, speed: float) -> int:
    """As many steps as move a log density by about 16; float32 holds 87.

    Rates can rise after the start, and traced ones are unknown, so the speed is taken as 2 or more.
    """
    per_step = max(speed * h, min(2 * h, 4))
    return int(np.clip(2 ** np.floor(np.log2(16 / per_step)), 1, BLOCK))


def _batches(request: Request, points: Mapping[str, np.ndarray]) -> Iterator[_Rates]:
    """The last batch repeats the last point, so that one compiled program serves all."""
    count = len(next(iter(points.values()), [0]))
    bare = request.replace(clock=None, plan=None, seed=None)
    for first in range(0, count, _BATCH):
        rows = np.minimum(first + np.arange(_BATCH), count - 1)
        yield _survey(bare, {name: values[rows] for name, values in points.items()})


def _defined(found: _Rates) -> np.ndarray:
    defined = np.ones(found.u.shape[:2], bool)
    for value in found.derived.values():
        defined &= np.isfinite(np.asarray(value)).reshape(*defined.shape, -1).all(axis=-1)
    return defined


def is_defined(request: Request, points: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each point, whether the model's derived parameters exist there."""
    flags = np.concatenate([_defined(found).all(axis=1) for found in _batches(request, points)])
    return flags[: len(next(iter(points.values())))]


def _look(request: Request, points: Mapping[str, np.ndarray]) -> tuple[float, float] | None:
    model, fastest, speed = request.model, 0.0, 0.0
    for found in _batches(request, points):
        if is_traced(found):
            return None
        found = jax.tree.map(lambda x: np.asarray(x, np.float64), found)
        defined = _defined(found)
        if not points and not defined.all():
            missing = [
                name for name, value in found.derived.items() if not np.isfinite(value).all()
            ]
            raise ValueError(model._explain_derived(missing))
        _refuse_bad_rates(model, found, defined)
        fastest, speed = np.maximum((fastest, speed), _speeds(request, found, defined))
    return fastest, speed


def fastest_rate(request: Request) -> float:
    """At the start; the request must be concrete."""
    speeds = _look(request, {})
    assert speeds is not None
    return speeds[0]


def preflight(request: Request, points: Mapping[str, np.ndarray] | None = None) -> Request:
    """The request with its plan completed. Only a concrete request comes back `checked`."""
    h = float(request.clock.h)
    rules.check(request.model._form, request.model._values)
    speeds = None if is_traced(request) else _look(request, points or {})
    if speeds is None:
        return request.planned(span=_span(h, 0.0))
    fastest, speed = speeds
    limit = 0.5 if SCHEMES[request.plan.scheme].splits else 0.25
    if fastest * h > limit * 1.001:
        warn(
            f"dt={h:g} is too coarse for this model, whose fastest rate at the start is "
            f"{fastest:.3g}. Take dt under {limit / fastest:.2g}, or ask jaxpp.suggest_dt."
        )
    request = request.replace(clock=dataclasses.replace(request.clock, blocks=None))
    return request.planned(span=_span(h, speed), checked=True)
