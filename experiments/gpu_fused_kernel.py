"""Wu and Yuan's figure 4 in one CUDA kernel, which is the limit of what a GPU can do with its step.

Each thread takes one path at one point through all its steps of jaxpp's split scheme, and keeps the
state in registers. It leaves out what jaxpp does besides: the extended range, the checks of each
path, and the times of extinction. Its noise is drawn beforehand, and is shared by the points.

With NUMBA_ENABLE_CUDASIM=1 Numba runs the kernel in Python, which can check it at a tiny size.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

# Every constant is a float32, since a Python float would make Numba compute in float64.
R, A, B, M, K, D = np.float32([0.6, 0.15, 0.1, 0.5, 0.3, 0.3])
JUVENILE_LOSS = np.float32(0.33)  # D + d1
ADULT_LOSS = np.float32(0.02)  # d2
SIXTH, HALF, ONE = np.float32([1 / 6, 1 / 2, 1])

_THREADS_PER_BLOCK = 128

Densities = tuple[float, float, float]


@cuda.jit(device=True)
def _drift(x: float, y: float, z: float, h: float) -> tuple[Densities, Densities]:
    """Return the predicted densities after the time h, and then the corrected ones."""
    half = HALF * h
    hunted = B * z / (ONE + M * x)
    growth = R - A * x - hunted
    born = K * x * hunted
    matured = D * y

    y_lost = JUVENILE_LOSS * h
    z_lost = ADULT_LOSS * h
    y_kept = math.exp(-y_lost)
    z_kept = math.exp(-z_lost)
    next_x = x * math.exp(growth * h)
    next_y = y_kept * (y + half * born) + half * born
    next_z = z_kept * (z + half * matured) + half * matured

    hunted = B * next_z / (ONE + M * next_x)
    y_weight = half / math.sqrt(ONE + SIXTH * y_lost * y_lost)
    z_weight = half / math.sqrt(ONE + SIXTH * z_lost * z_lost)
    end_x = x * math.exp((growth + R - A * next_x - hunted) * half)
    end_y = y_kept * (y + y_weight * born) + y_weight * K * next_x * hunted
    end_z = z_kept * (z + z_weight * matured) + z_weight * D * next_y
    return (next_x, next_y, next_z), (end_x, end_y, end_z)


@cuda.jit(device=True)
def _terms_of_noise(sigma: float, gamma: float, h: float) -> tuple[float, float, float]:
    """Return what a step adds to a log density: per unit of dB, per jump, and in any case."""
    return sigma, math.log1p(gamma), -(HALF * sigma * sigma + gamma) * h


@cuda.jit(device=True)
def _factor(terms: tuple[float, float, float], increment: float, jumps: float) -> float:
    per_increment, per_jump, constant = terms
    return math.exp(per_increment * increment + per_jump * jumps + constant)


@cuda.jit(fastmath=True)
def _kernel(sigma: Any, gamma: Any, increments: Any, jumps: Any, h: float, averages: Any) -> None:
    """Write each path's time averages. `fused_sweep` gives the shapes."""
    steps, paths = jumps.shape
    lane = cuda.grid(1)
    point = lane // paths
    path = lane % paths
    if point >= sigma.shape[0]:
        return
    x_terms = _terms_of_noise(sigma[point, 0], gamma[0], h)
    y_terms = _terms_of_noise(sigma[point, 1], gamma[1], h)
    z_terms = _terms_of_noise(sigma[point, 2], gamma[2], h)

    # Two neighbouring half steps of drift are taken as one, so only the first and last are halves.
    predicted, (x, y, z) = _drift(ONE, ONE, ONE, HALF * h)
    x_sum = HALF * h * (ONE + predicted[0])
    y_sum = HALF * h * (ONE + predicted[1])
    z_sum = HALF * h * (ONE + predicted[2])
    for step in range(steps):
        x *= _factor(x_terms, increments[step, 0, path], jumps[step, path])
        y *= _factor(y_terms, increments[step, 1, path], jumps[step, path])
        z *= _factor(z_terms, increments[step, 2, path], jumps[step, path])
        length = h if step + 1 < steps else HALF * h
        predicted, end = _drift(x, y, z, length)
        x_sum += length * (x + predicted[0])
        y_sum += length * (y + predicted[1])
        z_sum += length * (z + predicted[2])
        x, y, z = end

    averages[point, path, 0] = HALF * x_sum / (h * steps)
    averages[point, path, 1] = HALF * y_sum / (h * steps)
    averages[point, path, 2] = HALF * z_sum / (h * steps)


def fused_sweep(
    sigma: np.ndarray, gamma: np.ndarray, paths: int, steps: int, h: float
) -> Callable[[], np.ndarray]:
    """Draw the noise, and return a call that runs the kernel from the start (1, 1, 1).

    Args:
        sigma: The three noise intensities at each point, (points, 3).
        gamma: The three jump sizes. The jumps come at the rate 1.
        paths: The number of paths at each point.
        steps: The number of steps.
        h: Their length.

    Returns:
        A function that gives each path's time averages, (points, paths, 3).
    """
    generator = np.random.default_rng(0)
    increments = generator.normal(0, h**0.5, (steps, 3, paths))
    jumps = generator.poisson(h, (steps, paths))
    inputs = [cuda.to_device(np.float32(array)) for array in (sigma, gamma, increments, jumps)]
    averages = cuda.device_array((len(sigma), paths, 3), np.float32)
    blocks = math.ceil(len(sigma) * paths / _THREADS_PER_BLOCK)

    def run() -> np.ndarray:
        _kernel[blocks, _THREADS_PER_BLOCK](*inputs, np.float32(h), averages)
        return averages.copy_to_host()

    return run
