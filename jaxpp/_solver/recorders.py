"""How a quantity is recorded along a path, so that the path itself need not be stored.

A recorder keeps a record, which is any pytree of arrays, for one path. It starts the record,
updates it as the path goes on, and at last turns it into fields of the `Outcome`. The loop drives
all recorders alike, and knows none by name. There are two kinds:

- A `StepRecorder` sees every substep. See time_averages.py, passages.py, saved_points.py,
  martingale_controls.py, step_error.py and absorptions.py.
- A `BlockRecorder` sees the path once in each block of steps, which costs next to nothing. See
  growth_rate.py, segment_means.py and saved_times.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .arithmetic import DensityArithmetic, State
from .intervals import Interval
from .schemes import Drift
from .setup import Setup
from .state import Path, Records
from .step import StepInput, StepReport

Update = Callable[[Any, StepReport], Any]
"""Takes an interval's partial record and one more substep, and returns the new partial record."""


class Beginning(NamedTuple):
    """A path before its first block.

    Attributes:
        start: Its densities at time 0.
        path: The path as the loop takes it over.
        half_drift: If half a step of drift lies between those two, its arithmetic and that step.
        draw_first_block: Returns the first block's inputs, for a recorder that needs their shapes.
    """

    start: State
    path: Path
    half_drift: tuple[DensityArithmetic, Drift] | None
    draw_first_block: Callable[[], StepInput]


class FinishedBlock(NamedTuple):
    """A block that a path has just taken.

    Attributes:
        number: The block's number, from 0.
        duration: The time that it covers, which is less in the run's last block.
        path: The path at its end.
        step_records: The records of the recorders of steps, at its end.
        before: The path at its start, before anything was drawn for it.
        key: The path's random key.
    """

    number: Array
    duration: Array
    path: Path
    step_records: Records
    before: Path
    key: Array


class Observation(NamedTuple):
    """A path at the moment when its results are read: its densities after so many steps."""

    state: State
    step: Array


class StepRecorder(ABC):
    """A recorder that sees every substep.

    Between two renormalisations of the densities it keeps a partial record, which may be cheaper to
    update than the whole: a plain sum of mantissas, for example. `close` merges that into the
    record.
    """

    is_cumulative = False
    """Whether the record is a sum over time, whose growth in each time segment is of interest."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @abstractmethod
    def start(self, beginning: Beginning) -> Any:
        """Return the first record."""

    def open(self, record: Any) -> Any:
        """Return the partial record at the start of an interval. By default it is the whole."""
        return record

    @abstractmethod
    def updater(self, interval: Interval) -> Update:
        """Return the function that adds one of the interval's substeps to the partial record."""

    def close(self, record: Any, partial_record: Any, interval: Interval, end: Path) -> Any:
        """Return the record after an interval. `end` is the path, renormalised."""
        return partial_record

    def result(self, record: Any, now: Observation) -> dict[str, Any]:
        """Return its fields of the `Outcome`, by name."""
        return {}

    def factor(self, record: Any) -> Array | float:
        """Return a factor on all fields of the `Outcome`. It is 1, but may have derivatives."""
        return 1.0

    def cumulative_fields(self, record: Any, state: State) -> dict[str, Array]:
        """Return the quantities whose changes over a segment are fields of `SegmentMeans`, by name.

        Only a recorder that `is_cumulative` is asked.
        """
        return {}


class BlockRecorder(ABC):
    """A recorder that sees a path once in each block."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @abstractmethod
    def start(self, beginning: Beginning, step_records: Records) -> Any:
        """Return the first record, given the first ones of the recorders of steps."""

    @abstractmethod
    def update(self, record: Any, block: FinishedBlock) -> Any:
        """Return the record after one more block."""

    def status(self, record: Any, status: Array) -> Array:
        """Return the path's status, with any failure that only this recorder has seen."""
        return status

    @abstractmethod
    def result(self, record: Any, now: Observation) -> dict[str, Any]:
        """Return its fields of the `Outcome`, by name."""
