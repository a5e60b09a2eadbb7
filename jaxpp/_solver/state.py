"""The solver's state: all that is needed to go on with a batch of paths from where they stand."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from .._terms.term import Memory
from .arithmetic import Densities

Records = Sequence[Any]
"""Each recorder's record, which is a pytree of arrays, in the order of the recorders."""


class Path(NamedTuple):
    """What one step of one path hands on to the next.

    Attributes:
        u: The densities. Between two renormalisations they are in the arithmetic that is in use.
            At a renormalisation, and so in a `SolverState`, each column is a `Wide` number, with a
            mantissa and an exponent. Where half steps of drift are merged, they are half a step
            ahead of the path's time.
        status: The path's `Status` so far, together with the cause of any failure.
        memories: Each term's memory, such as the present regime or a delay's past.
        residuals: Each column's rounding residual, if rounding is compensated. Otherwise empty.
        after_noise: The densities just after the last step's noise, in the same form as `u`. They
            are kept only where `u` is ahead and the path may be observed before the run's end.
    """

    u: Densities
    status: Array
    memories: list[Memory]
    residuals: list[Array]
    after_noise: Densities | None


class SolverState(NamedTuple):
    """A batch of paths, all at the same time. `Solver` makes, advances and observes it.

    It is a pytree of plain arrays, so it can be the carry of a loop or be kept on the host. `step`
    is a scalar, and every other array has the paths on its first axis.

    Attributes:
        step: The number of steps that have been taken: whole blocks, or all the steps of the run.
        keys: Each path's random key, as two 32-bit words, (paths, 2). A path's noise in any block
            is a function of its key and of that block's number.
        path: The densities, the statuses and the terms' memories.
        step_records: The records of the recorders that look at every step.
        block_records: The records of the recorders that look once in each block.
    """

    step: Array
    keys: Array
    path: Path
    step_records: Records
    block_records: Records

    def select(self, indices: Array) -> "SolverState":
        """Return the state of the paths at these places, which may repeat and be of any number.

        Each path keeps its past, its records and its key. Copies of a path therefore go on alike,
        until `with_keys` parts them.
        """
        per_path = self._replace(step=None)  # type: ignore[arg-type]
        selected = jax.tree.map(lambda array: array[indices], per_path)
        return selected._replace(step=self.step)

    def with_keys(self, keys: Array) -> "SolverState":
        """Return the same paths with other keys for their future noise. `path_keys` makes such.

        What has been drawn already belongs to the state, and stays. In particular, a jump whose
        rate varies has drawn its next waiting time in advance, so copies of a path share that one.
        """
        if keys.shape != self.keys.shape or keys.dtype != self.keys.dtype:
            raise ValueError(
                f"keys must have the shape {self.keys.shape} and the type {self.keys.dtype}, but "
                f"have {keys.shape} and {keys.dtype}. Make them with path_keys(seed, indices)."
            )
        return self._replace(keys=keys)
