"""One block of noise for one path, keyed by (seed, path, block) and by nothing else."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from .._models.form import Form
from .._models.marks import MARK_NAME, fine_uniform
from .clock import BLOCK, Schedule
from .counts import draw_counts, largest_in_batch
from .keys import substream
from .plan import Plan

Values = Mapping[str, Array]
_BROWNIAN, _COUNTS, _MARKS, _REGIMES = range(4)


class Draws(NamedTuple):
    """One row per stretch of a block."""

    brownian: Sequence[Array]  # the increment of each state's B
    counts: Sequence[Array]  # the jumps of each clock, for fixed sizes
    marked: Sequence[Array]  # each state's summed random jumps
    regime: Array | None


def _safe_root(x: Array, floor: float = 0.0) -> Array:
    return jnp.where(x > floor, jnp.sqrt(jnp.where(x > floor, x, 1.0)), 0.0)


def _correlate(normals: list[Array], p: Values) -> list[Array]:
    """By a Cholesky factor that leaves out the columns of a singular matrix."""
    floor = 8 * float(jnp.finfo(normals[0].dtype).eps)
    rows: list[list[Any]] = []
    for i in range(len(normals)):
        row: list[Any] = []
        for j, above in enumerate(rows):
            rest = p[f"rho{j + 1}_{i + 1}"] - sum(row[k] * above[k] for k in range(j))
            row.append(jnp.where(above[j] > 0, rest / jnp.where(above[j] > 0, above[j], 1), 0))
        rows.append([*row, _safe_root(jnp.asarray(1.0 - sum(x * x for x in row)), floor)])
    return [jnp.asarray(sum(map(jnp.multiply, row, normals))) for row in rows]


def transitions(form: Form, p: Values, h: Array) -> Array:
    """The chain's transition matrices over half of h, and over h."""
    span = range(1, len(form.regimes) + 1)
    rates = jnp.array([[p.get(f"switch{i}_{j}", 0.0) for j in span] for i in span])
    generator = lax.stop_gradient(rates - jnp.diag(rates.sum(axis=1)))
    half = jax.scipy.linalg.expm(generator * h / 2)
    return jnp.stack([half, jnp.sum(half[:, :, None] * half[None], axis=1)])


def _regime_path(uniforms: Array, regime: Array, matrices: Array, first: Array) -> Array:
    """The exact chain, read in the middle of each step. `first`: this block starts at t = 0."""
    count = matrices.shape[1]
    # The small chances of leaving come first, where the uniforms are finely spaced.
    edges = jnp.cumsum(matrices * (1 - jnp.eye(count)), axis=2)

    def move(regime: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        uniform, half = inputs
        target = jnp.sum(uniform >= jnp.where(half, edges[0], edges[1])[regime], dtype=jnp.int32)
        regime = jnp.where(target < count, target, regime)
        return regime, regime

    return lax.scan(move, regime, (uniforms, first & (jnp.arange(len(uniforms)) == 0)))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop(function: Callable[..., Any], p: Values, *fixed: Array) -> Any:
    """`function(p, *fixed)`, made fit for reverse mode although it holds a while loop."""
    return function(p, *fixed)


@_loop.defjvp
def _loop_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    p, *fixed = primals
    jacobians = jax.jacfwd(function)(p, *fixed)
    slopes = [sum(jacobian[name] * tangents[0][name] for name in p) for jacobian in jacobians]
    return function(p, *fixed), slopes


def _sum_marks(form: Form, linear: bool, states: range, p: Values, key: Array, n: Array) -> Any:
    """For each state, the sum of ln(1 + γ), or of γ if `linear`, with a new mark for each jump."""

    def add_jump(j: Array, sums: list[Array]) -> list[Array]:
        mark = form.law._draw(jax.random.fold_in(key, j), n.shape, p)
        logs = [form.law._log_factor(mark, p, i + 1) for i in states]
        sizes = map(jnp.expm1, logs) if linear else logs
        return [total + jnp.where(j < n, size, 0) for total, size in zip(sums, sizes, strict=True)]

    most = largest_in_batch(lax.stop_gradient(n)).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), most, add_jump, [jnp.zeros_like(n) for _ in states])


def draw_block(
    form: Form,
    plan: Plan,
    tables: Sequence[Values],
    key: Array,
    block: Array,
    times: Schedule,
    h: Array,
    chain: tuple[Any, Any] | None,
) -> tuple[Draws, Array | None]:
    """The draws, and the regime at the block's end. `chain` is (regime, transitions).

    With `plan.refine` = m, a stretch sums the draws of m stretches of a run with the step h / m.
    """
    n, m, rows, p = len(form.states), plan.refine, len(times.length), tables[0]
    blocks = block * m + jnp.arange(m, dtype=jnp.int32)

    def stream(kind: int, index: int = 0) -> Array:
        return jax.vmap(lambda block: substream(key, block, kind + 4 * index))(blocks)

    def coarse(fine: Array) -> Array:
        return fine.reshape(rows) if m == 1 else fine.reshape(rows, m).sum(axis=1)

    normal = jax.vmap(lambda key: jax.random.normal(key, (rows,)))
    normals = [coarse(normal(stream(_BROWNIAN, i))) for i in range(n)]
    normals = _correlate(normals, p) if form.correlated else normals
    brownian = [z * _safe_root(times.length / m) for z in normals]

    regime = last = None
    if chain is not None:
        uniforms = jax.vmap(lambda key: fine_uniform(key, (BLOCK,)))(stream(_REGIMES))
        path = _regime_path(uniforms.ravel(), *chain, block == 0)
        regime, last = jnp.repeat(path[m // 2 :: m], rows // BLOCK), path[-1]
    if not form.jumps:
        return Draws(brownian, (), (), regime), last

    rates = [table["jump_rate"] for table in tables]
    switches = any("jump_rate" in changed for changed in form.regimes)
    rate = lax.select_n(regime, *(jnp.full(rows, r) for r in rates)) if switches else rates[0]  # type: ignore[arg-type]
    mean = rate * (times.length if form.impulses else h) / m
    mean = jnp.repeat(mean, m).reshape(m, rows) if mean.ndim else mean
    draw = partial(draw_counts, size=rows, sampler=plan.sampler, rate_varies=plan.rate_varies)
    groups = [range(n)] if form.clocks == "shared" else [range(i, i + 1) for i in range(n)]
    counts, marked = [], []
    for index, states in enumerate(groups):
        fine = jax.vmap(draw, (0, 0 if mean.ndim else None))(stream(_COUNTS, index), mean)
        if form.marks == "fixed":
            counts.append(jnp.where(times.length > 0, coarse(fine), 0))
            continue
        add_up = partial(_loop, partial(_sum_marks, form, plan.scheme == "euler", states))
        sizes = {name: value for name, value in p.items() if MARK_NAME.fullmatch(name)}
        sums = jax.vmap(add_up, (None, 0, 0))(sizes, stream(_MARKS, index), fine)
        marked += [jnp.where(times.length > 0, coarse(total), 0) for total in sums]
    return Draws(brownian, counts, marked, regime), last
