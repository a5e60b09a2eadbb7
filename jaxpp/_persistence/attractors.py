"""Sort paths by the attractor at which their residents lie."""

import numpy as np


def _cut(first: np.ndarray, second: np.ndarray) -> float | None:
    """A level that divides the paths, far from all but a few in both halves of the window."""
    moves = abs(second - first)
    calm = moves <= np.quantile(moves, 0.97, method="higher")
    order = np.argsort(first[calm] + second[calm])
    low, high = (pick(first, second)[calm][order] for pick in (np.minimum, np.maximum))
    if len(order) < 2:
        return None
    gaps = np.minimum.accumulate(low[::-1])[::-1][1:] - np.maximum.accumulate(high)[:-1]
    k = int(np.argmax(gaps))
    sides = [np.append(low[side], high[side]) for side in (np.s_[: k + 1], np.s_[k + 1 :])]
    wander = max(np.sqrt(np.mean(np.subtract(*x.reshape(2, -1)) ** 2)) for x in sides)
    return float(sides[0].max() + gaps[k] / 2) if gaps[k] > max(4 * wander, 0.05) else None


def groups(levels: np.ndarray) -> list[np.ndarray]:
    """The paths' places, by attractor, from their (paths, segments, residents) mean logs."""
    half = levels.shape[1] // 2
    first, second = levels[:, :half].mean(axis=1), levels[:, half:].mean(axis=1)

    def divide(paths: np.ndarray) -> list[np.ndarray]:
        for a, b in zip(first[paths].T, second[paths].T, strict=True):
            if (cut := _cut(a, b)) is not None:
                return divide(paths[b > cut]) + divide(paths[b <= cut])
        return [paths]

    return sorted(divide(np.arange(len(levels))), key=len, reverse=True)
