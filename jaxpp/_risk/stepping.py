"""One step of one particle, by the solver's split scheme.

The solver's own loop draws the noise of 32 steps at once, and carries the densities half a step
ahead. Particles are resampled after every step, so here each step draws its own noise and ends at
its true time.

A catastrophe may be too rare for any particle to meet it, and yet be the likeliest way down. So in
a model with jumps at constant rates, every particle takes each step twice: once given that no jump
occurs, and once given that at least one does. With Λ jumps expected in the step, these *branches*
get the fractions exp(−Λ) and 1 − exp(−Λ) of its weight. This is stratified sampling, and has no
bias.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._execution.run import Run
from .._model.structure import ModelStructure
from .._random.counts import draw_counts
from .._random.keys import BLOCK, fine_uniform, substream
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
from .._terms.next_reaction import Processes, start_processes
from .._terms.term import Block, Memory, Sampling
from .crossings import BridgeDraws, Passage, Watch, Watcher, either

SAMPLER = "inversion"
"""How jumps are counted. It needs no loop, but a process's rate × step must be at most 1."""

# The random streams of this file, which no term of the solver uses.
_FIRST_JUMP_STREAM = 2**29 + 2**20
_BRIDGE_STREAMS = _FIRST_JUMP_STREAM + 1  # and the next two
_WAITING_STREAMS = _FIRST_JUMP_STREAM + 4

# Rounding must not put a jump that has to happen just beyond the end of the step.
_JUST_UNDER_ONE = 1 - 1e-6

_CountJumps = Callable[[Block, int, Array], Array]
"""Takes a block, a stream and the expected jumps in each substep, and returns their numbers."""


def has_branches(structure: ModelStructure) -> bool:
    """Tell whether the model has jumps at a constant rate, on which its particles branch."""
    # Only a process whose rate varies has its mean effect in the model's mean rates.
    return any(not process.is_in_mean_rates for process in structure.jump_processes)


class _BlockOfOneStep(Block):
    """A block whose terms get their numbers of jumps from the function `count_jumps`."""

    count_jumps: _CountJumps

    def fine_counts(self, stream: int, rate: Array) -> Array:
        """Count the jumps in each substep, (1, substeps), since steps are not refined here."""
        return self.count_jumps(self, stream, rate * self.length)[None]


class _JumpCounter:
    """Counts the jumps of one step, given where the first of them falls.

    Lay the expected numbers of jumps of all processes and substeps end to end. The jumps are then a
    Poisson process of rate 1 on that line. There is none before the first, and those after it are
    as if nothing were known.

    Attributes:
        expected: The length of the line so far. It is Λ once all terms have drawn.
    """

    def __init__(self, first_jump: Array | float) -> None:
        self._first_jump = first_jump
        self.expected = jnp.zeros(())

    def __call__(self, block: Block, stream: int, means: Array) -> Array:
        ends = self.expected + jnp.cumsum(means)
        starts = jnp.concatenate([self.expected[None], ends[:-1]])
        self.expected = ends[-1]

        holds_first = (starts <= self._first_jump) & (self._first_jump < ends)
        means_after_first = jnp.clip(ends - self._first_jump, 0, means)
        (key,) = block.keys(stream)
        return holds_first + draw_counts(key, means_after_first, len(means), SAMPLER, shared=False)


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
        self._watcher = Watcher(self._setup, watch)
        self.branches = 2 if has_branches(run.structure) else 1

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
            key_words: A key that no other step of any particle uses.
            must_jump: Whether this is the branch with jumps, if the model has branches.
            path: The particle before the step.

        Returns:
            The particle after the step, its passage, and the probability of its branch.
        """
        key = unrolled_key(key_words)
        times = self._times(number)
        memories = _with_fresh_waiting_times(path.memories, key)

        first_jump: Array | float = jnp.inf
        probability = jnp.ones(())
        if self.branches > 1:
            # This draw only adds up the expected jumps. The compiler drops the rest of its work.
            dry_run = _JumpCounter(jnp.inf)
            self._draw(number, key, times, memories, dry_run)
            chance_of_jumps = -jnp.expm1(-dry_run.expected)
            uniform = fine_uniform(substream(key, number, _FIRST_JUMP_STREAM), ())
            position = -jnp.log1p(-uniform * chance_of_jumps)
            position = jnp.minimum(position, _JUST_UNDER_ONE * dry_run.expected)
            first_jump = jnp.where(must_jump, position, jnp.inf)
            probability = jnp.where(must_jump, chance_of_jumps, 1 - chance_of_jumps)

        draws, memories = self._draw(number, key, times, memories, _JumpCounter(first_jump))
        path, passage = self._take_substeps(
            path._replace(memories=memories), StepInput(times, draws), key
        )
        return path, passage, probability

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
        count_jumps: _CountJumps,
    ) -> tuple[list[Any], list[Memory]]:
        """Return each term's random numbers for one step, and its memory after the draw."""
        setup = self._setup
        sampling = Sampling(
            scheme="split",
            sampler=SAMPLER,
            refine=1,  # No finer run has to share this noise.
            shares_counts=False,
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
            block.count_jumps = count_jumps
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
        bridge_draws = _bridge_draws(key, substeps)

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
            passage = passage._replace(chance=chance, drift=earlier.drift + passage.drift)
            return close_interval(setup, interval, path), passage

        return lax.fori_loop(0, substeps, take, (path, self._standing(path.u)))

    def _standing(self, state: State) -> Passage:
        """Return the passage of a particle that has not moved."""
        logs = [density.log() for density in state]
        zero = jnp.zeros(())
        return Passage(zero, self._watcher.distance(logs), drift=zero, log_densities=logs)
