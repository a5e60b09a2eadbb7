"""Let an interrupted study go on, by replaying the simulations that it had finished.

A study that chooses its own settings is a deterministic function of its arguments and of its
simulations' results. So its own state need not be saved. A second call starts from the beginning,
asks for the same simulations in the same order, and is handed their stored results, until it asks
for one that is new.

The results are kept in a *journal*, which a call with `out=` opens. Code that simulates wraps its
function in `replayable`, and needs to know no more:

    run_batch = replayable(run_batch, context=run)
    results = map_in_threads(run_batch, batches, threads)

A study that calls other studies shares its journal with them.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from .placement import Devices, record_devices, recording_devices

_KEY_BYTES = 16

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class ResultStore(Protocol):
    """A place where results outlast this process. Any thread may use it."""

    def recall_or_compute(self, key: str, compute: Callable[[], _Result]) -> _Result:
        """Return the result that is stored under `key`, or else compute it and store it."""


class _Replay(NamedTuple):
    """The journal of the running study, and how often the study has met each context so far."""

    journal: ResultStore
    uses_of_context: Counter[str]


_CURRENT: ContextVar[_Replay | None] = ContextVar("jaxpp_replay", default=None)


@contextmanager
def replaying_from(journal: ResultStore) -> Iterator[None]:
    """Make all `replayable` work within the block read from this journal, and add to it."""
    token = _CURRENT.set(_Replay(journal, Counter()))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def _digest(tree: Any) -> str:
    """Hash the numbers and strings of a pytree. Of any other leaf, only the type counts.

    The tree's structure, which includes the keys of dicts and any static fields, is not hashed.
    """
    digest = hashlib.blake2b(digest_size=_KEY_BYTES)
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            digest.update(f"{leaf.dtype.str}{leaf.shape}".encode())
            digest.update(np.asarray(leaf).tobytes())
        elif isinstance(leaf, int | float | str):
            digest.update(f"{leaf!r},".encode())
        else:
            digest.update(f"{type(leaf).__name__},".encode())
    return digest.hexdigest()


def replayable(work: Callable[[_Item], _Result], context: Any) -> Callable[[_Item], _Result]:
    """Return `work`, changed so that it takes its results from the study's journal, if any.

    A result is known by the numbers in `context` and in its item, and by how many earlier calls of
    this function had the same context. That count tells apart work that differs only in its
    functions. So call this from the study's own thread. What it returns may be called from any.

    Args:
        work: Simulates one item, which is a pytree. It returns NumPy arrays, in any nest of tuples,
            lists, dicts with string keys, and NamedTuples that are defined at a module's top level.
        context: A pytree of all else on which the results depend, such as the run.
    """
    replay = _CURRENT.get()
    if replay is None:
        return work

    context_digest = _digest(context)
    earlier_uses = replay.uses_of_context[context_digest]
    replay.uses_of_context[context_digest] += 1

    def work_and_devices(item: _Item) -> tuple[_Result, list[Devices]]:
        """Return the result, and the names and numbers of the devices that computed it."""
        with recording_devices() as devices:
            return work(item), list(devices)

    def recall_or_work(item: _Item) -> _Result:
        key = _digest((context_digest, earlier_uses, item))
        result, devices = replay.journal.recall_or_compute(key, lambda: work_and_devices(item))
        record_devices(devices)  # The study's result names those of its earlier calls too.
        return result

    return recall_or_work
