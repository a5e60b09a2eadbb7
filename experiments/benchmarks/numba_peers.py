"""Wu and Yuan's figure 4 in Numba. Each function returns the time averages at each sigma1."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

F = np.float32
R, A, B, M, K, D, LOSS, D2 = map(F, (0.6, 0.15, 0.1, 0.5, 0.3, 0.3, 0.33, 0.02))
S2, S3, G1, G2, G3 = map(F, (0.01, 0.01, 0.3, 0.11, 0.1))
ONE, HALF = F(1), F(0.5)
parallel = numba.njit(parallel=True, fastmath=True, error_model="numpy")
inline = numba.njit(inline="always", fastmath=True, error_model="numpy")


@inline
def _euler_step(x: F, y: F, z: F, h: F, e1: F, e2: F, e3: F) -> tuple[F, F, F]:
    eaten = B * x * z / (ONE + M * x)
    return (
        x + (x * (R - A * x) - eaten) * h + x * e1,
        y + (K * eaten - LOSS * y) * h + y * e2,
        z + (D * y - D2 * z) * h + z * e3,
    )


@inline
def _draw(h: F) -> tuple[F, F, F, F]:
    root, normal = np.sqrt(h), np.random.standard_normal
    return F(root * normal()), F(root * normal()), F(root * normal()), F(np.random.poisson(h))


@parallel
def euler(sigmas: np.ndarray, paths: int, steps: int, h: F) -> np.ndarray:
    """The usual loop: every path of every point draws its own noise."""
    sums = np.zeros((len(sigmas) * paths, 3))
    for lane in numba.prange(len(sums)):
        x = y = z = ONE
        sx = sy = sz = 0.0
        sigma = sigmas[lane // paths]
        for _ in range(steps):
            w1, w2, w3, count = _draw(h)
            n = count - h
            x, y, z = _euler_step(
                x, y, z, h, sigma * w1 + G1 * n, S2 * w2 + G2 * n, S3 * w3 + G3 * n
            )
            sx, sy, sz = sx + x, sy + y, sz + z
        sums[lane] = sx, sy, sz
    return sums.reshape(len(sigmas), paths, 3).sum(axis=1) / (paths * steps)


@inline
def _lanes(points: int) -> Any:
    x, y, z = np.ones(points, F), np.ones(points, F), np.ones(points, F)
    return x, y, z, np.zeros(points, F), np.zeros(points, F), np.zeros(points, F)


@intrinsic
def _as_float(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.FloatType())

    return numba.float32(numba.int32), generate


@inline
def _exp(x: F) -> F:
    """To float32 accuracy, in a form that vectorises, as the C library's does not."""
    n = np.floor(x * F(1.442695) + HALF)
    r = x - n * F(0.6931472)
    series = ONE + r * (
        ONE + r * (HALF + r * (F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720)))))
    )
    return series * _as_float(np.int32((np.int32(n) + np.int32(127)) << np.int32(23)))


@inline
def _weights(h: F) -> tuple[F, F, F, F]:
    """Of the predator's stages, whose growth is constant: what is kept, and the inflow's share."""
    y, z, sixth = LOSS * h, D2 * h, F(1 / 6)
    shares = HALF * h / np.sqrt(ONE + y * y * sixth), HALF * h / np.sqrt(ONE + z * z * sixth)
    return np.exp(-y), np.exp(-z), shares[0], shares[1]


@inline
def _drift(x: F, y: F, z: F, h: F, weights: tuple[F, F, F, F]) -> tuple[F, F, F, F, F, F]:
    """The predicted state, then the final one."""
    keep_y, keep_z, share_y, share_z = weights
    hunt, half = B * z / (ONE + M * x), HALF * h
    growth, born, grown = R - A * x - hunt, K * x * hunt, D * y
    px = x * _exp(growth * h)
    py, pz = keep_y * (y + half * born) + half * born, keep_z * (z + half * grown) + half * grown
    hunt = B * pz / (ONE + M * px)
    return (
        px, py, pz,
        x * _exp((growth + R - A * px - hunt) * half),
        keep_y * (y + share_y * born) + share_y * K * px * hunt,
        keep_z * (z + share_z * grown) + share_z * D * py,
    )  # fmt: skip


@parallel
def split_shared(sigmas: np.ndarray, paths: int, steps: int, h: F) -> np.ndarray:
    """The limit: jaxpp's scheme in one vector loop, without its range, status or passage times."""
    sums = np.zeros((paths, len(sigmas), 3))
    log1, log2, log3 = np.log1p(G1), np.log1p(G2), np.log1p(G3)
    whole, half = _weights(h), _weights(HALF * h)
    first = _drift(ONE, ONE, ONE, HALF * h, half)
    for path in numba.prange(paths):
        x, y, z, sx, sy, sz = _lanes(len(sigmas))
        x[:], y[:], z[:] = first[3], first[4], first[5]
        sx[:], sy[:], sz[:] = (ONE + first[0]) / 2, (ONE + first[1]) / 2, (ONE + first[2]) / 2
        for step in range(steps):
            w1, w2, w3, count = _draw(h)
            f2 = _exp(S2 * w2 + count * log2 - (HALF * S2 * S2 + G2) * h)
            f3 = _exp(S3 * w3 + count * log3 - (HALF * S3 * S3 + G3) * h)
            jump = count * log1 - G1 * h
            part, weights = (ONE, whole) if step + 1 < steps else (HALF, half)
            for i in range(len(sigmas)):
                a = x[i] * _exp(sigmas[i] * (w1 - HALF * sigmas[i] * h) + jump)
                b, c = y[i] * f2, z[i] * f3
                px, py, pz, x[i], y[i], z[i] = _drift(a, b, c, part * h, weights)
                sx[i] += part * (a + px)
                sy[i] += part * (b + py)
                sz[i] += part * (c + pz)
        sums[path, :, 0], sums[path, :, 1], sums[path, :, 2] = sx, sy, sz
    return sums.sum(axis=0) / (2 * paths * steps)


@parallel
def plain_invasion(
    sigma1: float, gammas: np.ndarray, paths: int, steps: int, h: float
) -> np.ndarray:
    """Each path's rate of the rare predator after a fifth of the run, by a split step."""
    rates, sigmas = np.empty(paths), np.array([sigma1, S2, S3])
    losses, jumps = (sigmas**2 / 2 + gammas) * h, np.log1p(gammas)
    grow, young, old = np.exp(R * h), np.exp(-LOSS * h), np.exp(-D2 * h)
    for path in numba.prange(paths):
        x, y, z, log = 1.0, 0.5, 0.5, 0.0
        for step in range(steps):
            w1, w2, w3, count = _draw(h)
            x *= np.exp(sigmas[0] * w1 + jumps[0] * count - losses[0])
            y *= np.exp(sigmas[1] * w2 + jumps[1] * count - losses[1])
            z *= np.exp(sigmas[2] * w3 + jumps[2] * count - losses[2])
            first, x = K * B * x / (1 + M * x), x * grow / (1 + A / R * x * (grow - 1))
            carried = young * (y + h / 2 * first * z), old * (z + h / 2 * D * y)
            last = K * B * x / (1 + M * x) * (carried[1] + h / 2 * D * y)
            y, z = (
                carried[0] + h / 2 * last,
                carried[1] + h / 2 * D * (carried[0] + h / 2 * first * z),
            )
            if step % 32 == 31:
                log, y, z = log + np.log(y + z) * (step >= steps // 5), y / (y + z), z / (y + z)
        rates[path] = log / (h * (steps - steps // 5))
    return rates


@parallel
def plain_averages(
    sigmas: np.ndarray, gammas: np.ndarray, paths: int, steps: int, h: float
) -> np.ndarray:
    """Each path's average of z after a fifth of the run, by a split step with Heun's drift.

    Each row of `sigmas` and `gammas` is one set of parameters, and all share a path's noise.
    """
    count, burn = len(sigmas), steps // 5
    averages = np.zeros((paths, count))
    losses, jumps = (sigmas**2 / 2 + gammas) * h, np.log1p(gammas)
    for path in numba.prange(paths):
        u = np.ones((count, 3))
        for step in range(steps):
            w1, w2, w3, n = _draw(h)
            for k in range(count):
                x = u[k, 0] * np.exp(sigmas[k, 0] * w1 + jumps[k, 0] * n - losses[k, 0])
                y = u[k, 1] * np.exp(sigmas[k, 1] * w2 + jumps[k, 1] * n - losses[k, 1])
                z = u[k, 2] * np.exp(sigmas[k, 2] * w3 + jumps[k, 2] * n - losses[k, 2])
                eaten = B * z / (1 + M * x)
                growth, born, grown = R - A * x - eaten, K * eaten * x - LOSS * y, D * y - D2 * z
                x2, y2, z2 = x * np.exp(h * growth), y + h * born, z + h * grown
                eaten = B * z2 / (1 + M * x2)
                u[k, 0] = x * np.exp(h / 2 * (growth + R - A * x2 - eaten))
                u[k, 1] = y + h / 2 * (born + K * eaten * x2 - LOSS * y2)
                u[k, 2] = z + h / 2 * (grown + D * y2 - D2 * z2)
                averages[path, k] += u[k, 2] * (step >= burn)
    return averages / (steps - burn)
