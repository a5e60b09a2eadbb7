"""One step of one particle, by the solver's split scheme.

The solver's own loop draws the noise of 32 steps at once, and carries the densities half a step
ahead. Particles are resampled after every step, so here each step draws its own noise and ends at
its true time.

In a model with jumps at constant rates, every particle takes each step twice, with the same noise:
once with no jump, and once with at least one. These *branches* divide its weight, so that no mean
changes. forced_jumps.py draws the jumps and gives the two weights.
"""

from collections.abc import Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._execution.run import Run
from .._model.structure import ModelStructure
from .._random.keys import BLOCK, substream
from .._random.threefry import unrolled_key
from .._solver import initial_state
from .._solver.arithmetic import State
from .._solver.intervals import close_interval, open_interval
from .._solver.outcome import Status
from .._solver.problem import Problem, Thresholds
from .._solver.setup import Setup
from .._solver.state import Path
from .._solver.step import Step, StepInput
from .._solver.time_grid import EventSeries, Schedule, schedule
from .._terms.jump_processes import JumpProcess
from .._terms.next_reaction import Processes, start_processes
from .._terms.term import Block, Memory, Sampling
from .crossings import BridgeDraws, Passage, Watch, Watcher, computed_once, either
from .forced_jumps import SAMPLER, Jumps, Process, force_jumps

# The random streams of this file, which no term of the solver uses.
_BRIDGE_STREAMS = 2**29 + 2**20 + 1  # and the next two
_WAITING_STREAMS = _BRIDGE_STREAMS + 3


def varying_processes(structure: ModelStructure) -> list[JumpProcess]:
    """Return the processes that are simulated event by event, because some rate varies."""
    return [process for process in structure.jump_processes if process.is_in_mean_rates]


def forced_processes(structure: ModelStructure) -> list[JumpProcess]:
    """Return the other processes, whose rates are constant. The particles branch on those."""
    return [process for process in structure.jump_processes if not process.is_in_mean_rates]


class _BlockOfOneStep(Block):
    """A block whose jumps at constant rates are drawn in advance, and not by its terms.

    The terms draw twice. The first draw only notes which processes there are, and the compiler
    drops the rest of its work. The second hands out the jumps.

    Attributes:
        processes: Is filled with the processes that the terms ask for, by their streams.
        jumps: Each one's jumps; or None in the first draw.
    """

    processes: dict[int, Process]
    jumps: dict[int, Jumps] | None

    def fine_counts(self, stream: int, rate: Array) -> Array:
        """Count the jumps in each substep, (1, substeps), since steps are not refined here."""
        self.processes[stream] = Process(means=rate * self.length)
        counts = jnp.zeros_like(self.length) if self.jumps is None else self.jumps[stream].counts
        return counts[None]

    def mark_tails(self, stream: int, mark_streams: Collection[int]) -> dict[int, Array] | None:
        process = self.processes[stream]
        self.processes[stream] = process._replace(mark_streams=tuple(sorted(mark_streams)))
        return None if self.jumps is None else self.jumps[stream].tails


def _with_fresh_waiting_times(memories: list[Memory], key: Array) -> list[Memory]:
    """Draw again the time to each next jump whose rate varies, which copies would else share.

    This changes no law, because an exponential waiting time has no memory.
    """

    def is_processes(part: Any) -> bool:
        return isinstance(part, Processes)

    def refreshed(part: Any) -> Any:
        if not is_processes(part):
            return part
        return part._replace(waits=start_processes(key, _WAITING_STREAMS, len(part.waits)).waits)

    return jax.tree.map(refreshed, memories, is_leaf=is_processes)


def _bridge_draws(key: Array, substeps: int) -> BridgeDraws:
    """Draw the numbers that place each substep's jumps, each (substeps,)."""
    time_key, position_key, brownian_key = (
        substream(key, jnp.int32(0), _BRIDGE_STREAMS + k) for k in range(3)
    )
    return BridgeDraws(
        time=jax.random.uniform(time_key, (substeps,)),
        position=jax.random.normal(position_key, (substeps,)),
        brownian=jax.random.normal(brownian_key, (substeps,)),
    )


class Stepper:
    """Starts and steps one particle of a run.

    Attributes:
        branches: 2 if each particle takes a step with and without jumps, and else 1.
        path_axes: For a `vmap` over the particles. All share the arrays of a delay's past, which
            have the particles on their last axis.
    """

    def __init__(self, run: Run, watch: Watch) -> None:
        thresholds = Thresholds(run.thresholds, run.thresholds_are_default)
        problem = Problem(run.structure, run.values, run.start, thresholds, run.time_grid)
        self._setup = Setup(problem, run.plan)
        # Each step takes both of its own half steps of drift, and so ends at its true time.
        self._setup.merges_drifts = False
        self._once = partial(computed_once, run.plan)
        self._watcher = Watcher(self._setup, watch)
        self.branches = 2 if forced_processes(run.structure) else 1

        first_axis: Any = 0
        memory_axes = [None if term.traits.shares_memory else 0 for term in self._setup.terms]
        self.path_axes = Path(
            u=first_axis,
            status=first_axis,
            memories=memory_axes,
            residuals=first_axis,
            after_noise=first_axis,
        )

    def start(self, key_words: Array) -> tuple[Path, Passage]:
        """Return a particle at time 0, and where it stands."""
        setup = self._setup
        state = setup.initial_state
        # An empty stage gets a seed that is too small to show, so the distance needs no seeds.
        path = Path(
            u=list(initial_state.with_seeded_stages(setup, state)),
            status=jnp.int32(Status.OK),
            memories=initial_state.starting_memories(setup, unrolled_key(key_words), state),
            residuals=[],
            after_noise=None,
        )
        return path, self._standing(state)

    def step(
        self, number: Array, key_words: Array, must_jump: Array, path: Path
    ) -> tuple[Path, Passage, Array]:
        """Take the step with this number, on one of its branches.

        Args:
            number: The number of the step, from 0.
            key_words: A key that only the branches of this step of this particle share.
            must_jump: Whether this is the branch with jumps, if the model has branches.
            path: The particle before the step.

        Returns:
            The particle after the step, its passage, and the part of its weight that goes to
            this branch.
        """
        key = unrolled_key(self._once(key_words))
        times = self._once(self._times(number))
        memories = _with_fresh_waiting_times(path.memories, key)

        processes: dict[int, Process] = {}
        jumps = None
        probability = jnp.ones(())
        if self.branches > 1:
            self._draw(number, key, times, memories, processes, jumps=None)
            forced = force_jumps(key, processes)
            jumps = {
                stream: drawn._replace(counts=jnp.where(must_jump, drawn.counts, 0))
                for stream, drawn in forced.jumps.items()
            }
            probability = jnp.where(must_jump, forced.weight, forced.weight_without)
            jumps, probability = self._once((jumps, probability))

        draws, memories = self._draw(number, key, times, memories, processes, jumps)
        path, passage = self._take_substeps(
            path._replace(memories=memories), StepInput(times, self._once(draws)), key
        )
        return path, self._once(passage), probability

    def _times(self, number: Array) -> Schedule:
        """Return the substeps into which timed events cut one step."""
        time_grid = self._setup.time_grid
        p = self._setup.parameters.first  # those of the first regime, if there are several
        events = []
        for term in self._setup.terms:
            names = term.traits.events
            events.append([EventSeries(p[period] / time_grid.h, p[at]) for period, at in names])
        of_block = schedule(time_grid, number // BLOCK, drift_lead=0.0, events=events)
        return jax.tree.map(lambda rows: rows.reshape(BLOCK, -1)[number % BLOCK], of_block)

    def _draw(
        self,
        number: Array,
        key: Array,
        times: Schedule,
        memories: list[Memory],
        processes: dict[int, Process],
        jumps: dict[int, Jumps] | None,
    ) -> tuple[list[Any], list[Memory]]:
        """Return each term's random numbers for one step, and its memory after the draw.

        `processes` and `jumps` are those of `_BlockOfOneStep`.
        """
        setup = self._setup
        sampling = Sampling(
            scheme="split",
            sampler=SAMPLER,
            refine=1,  # No finer run has to share this noise.
            checked=True,  # Bad parameters were refused before the run.
            controls=False,
        )
        p = setup.parameters.first
        draws: list[Any] = []
        new_memories = []
        for term, memory in zip(setup.terms, memories, strict=True):
            block = _BlockOfOneStep(
                key=key,
                number=number,
                length=times.length,
                even=times.length,  # `even` may be one number, but need not be.
                p=p,
                rates=setup.rates,
                sampling=sampling,
                steps=1,
            )
            block.processes = processes
            block.jumps = jumps
            drawn = term.draw(block, memory)
            draws.append(drawn.rows)
            new_memories.append(drawn.memory)
            if term.traits.switches:  # The later terms draw under the regime that it has drawn.
                p = setup.parameters.in_regime(draws)
        return draws, new_memories

    def _take_substeps(self, path: Path, inputs: StepInput, key: Array) -> tuple[Path, Passage]:
        """Take a step's substeps, and join their passages."""
        setup = self._setup
        substeps = len(inputs.time.length)
        bridge_draws = self._once(_bridge_draws(key, substeps))

        def take(position: Array, so_far: tuple[Path, Passage]) -> tuple[Path, Passage]:
            path, earlier = so_far
            row, for_bridge = jax.tree.map(lambda rows: rows[position], (inputs, bridge_draws))
            p = setup.parameters.in_regime(row.draws)
            interval, path = open_interval(setup, path, row.time, p)
            # The split scheme takes half the drift, then the noise, and then the last half.
            step = Step(setup, interval, row.time, row.draws, p, last_drift=row.time.length / 2)
            path, report = step.take(path)

            passage = self._watcher.passage(report, for_bridge)
            # After a certain crossing the path may fail, and its later chances may be NaN.
            chance = jnp.where(earlier.chance == 1, 1, either(earlier.chance, passage.chance))
            passage = passage._replace(
                chance=chance,
                drift=earlier.drift + passage.drift,
                expected_jumps=earlier.expected_jumps + passage.expected_jumps,
            )
            return close_interval(setup, interval, path), passage

        return lax.fori_loop(0, substeps, take, (path, self._standing(path.u)))

    def _standing(self, state: State) -> Passage:
        """Return the passage of a particle that has not moved."""
        logs = [density.log() for density in state]
        return Passage(
            chance=jnp.zeros(()),
            distance=self._watcher.distance(logs),
            drift=jnp.zeros(()),
            log_densities=logs,
            expected_jumps=jnp.zeros(len(varying_processes(self._setup.structure))),
        )
