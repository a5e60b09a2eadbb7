"""The choices of a run on which its compiled program depends, besides the model's structure.

They are of three kinds. `Method` says how the equations are solved, `Outputs` says what is recorded
on the way, and `Compilation` says how the program is shaped for a device. All are frozen and can be
hashed, so that `jax.jit` takes them as static arguments: a change in any field compiles again.
"""

from dataclasses import dataclass

from .._model.expression import Expression

REVISION = 2
"""The current revision of the rules by which a run over a finite time is made.

A stored result is run again under the revision that made it. Under revision 1 the step is never
shortened, no rounding is compensated, the default extinction threshold is 1e-6, a passage is looked
for only just after a step's noise, and an extinct fraction is a plain mean over the paths that did
not fail.
"""


@dataclass(frozen=True)
class Method:
    """How the equations are solved.

    Attributes:
        scheme: The name of the numerical scheme, a key of `schemes.SCHEMES`.
        sampler: The name of the sampler that counts the jumps in a step.
        renormalise_every: The number of steps between two renormalisations of the densities. It
            must divide the 32 steps of a block.
        noise_refinement: Draw the noise of a run with this many times the steps, and add it up.
            The two runs then follow the same path of the noise, and differ only by their steps.
        history_capacity: The number of past steps that a delay can keep, a power of two.
        careful: Give every intermediate value an exponent of its own, and take 0 / 0 to its
            limit. This is slow, and serves to repeat paths that have left the usual range.
        random_time_offsets: Read the rates up to half a step early or late, at random, so that a
            rate that jumps in time has the right integral on average.
        compensated: Carry what rounding takes from a slowly changing state on to later steps.
        revision: The revision of the rules under which the run is made. See `REVISION`.
    """

    scheme: str = "split"
    sampler: str = "poisson"
    renormalise_every: int = 32
    noise_refinement: int = 1
    history_capacity: int = 0
    careful: bool = False
    random_time_offsets: bool = False
    compensated: bool = False
    revision: int = REVISION


@dataclass(frozen=True)
class Outputs:
    """What is recorded along each path, besides its status and its last state.

    XLA computes the sums of a nested loop even if nothing reads them, so a caller should switch off
    whatever it does not need.

    Attributes:
        save_capacity: The most points that can be saved, the start and the end among them.
        highest_moment: With 1 the time average of u is kept, with 2 that of u² too, and with 0
            neither.
        expression: If given, its time averages take the place of those of u.
        first_passages: Keep the time at which each species first falls below its threshold.
        watched_stages: The names of the states that are compared with their species' thresholds by
            themselves. For any other species it is the total of its stages.
        growth_rate: Keep the mean slope of the invader's log density after the burn-in.
        time_segments: Divide the time after the burn-in into this many segments, and keep the
            means over each.
        control_variates: Keep the martingale increments too, for use as control variates.
        step_errors: Keep a measure of how well the step has resolved the drift.
    """

    save_capacity: int = 0
    highest_moment: int = 2
    expression: Expression | None = None
    first_passages: bool = True
    watched_stages: tuple[str, ...] = ()
    growth_rate: bool = False
    time_segments: int = 0
    control_variates: bool = False
    step_errors: bool = False


@dataclass(frozen=True)
class Compilation:
    """How the program is shaped for its device. No field changes a result beyond its rounding.

    Attributes:
        for_accelerator: Shape the loop for a GPU. None leaves the choice to the platform for which
            the program is lowered, which is not yet known under a user's own `jax.jit`.
        fuses_loops: On a CPU, each loop is to be compiled into a single function.
        quick: On a CPU, a short compilation matters more than a fast program.
        keeps_barriers: On a CPU, the compiler has the options under which optimisation barriers
            are both effective and safe.
        jump_rates_differ: The points of a batch have different jump rates, and so do not share
            their counts of jumps.
    """

    for_accelerator: bool | None = None
    fuses_loops: bool = False
    quick: bool = False
    keeps_barriers: bool = False
    jump_rates_differ: bool = False


@dataclass(frozen=True)
class Plan:
    """All the static choices of a run.

    Attributes:
        method: How the equations are solved.
        outputs: What is recorded along each path.
        compilation: How the program is shaped for its device.
        checked: Whether the host has seen the input's values and refused any bad ones. It cannot
            under a user's `jax.jit`, `vmap` or `grad`, where the program must check them itself.
    """

    method: Method = Method()
    outputs: Outputs = Outputs()
    compilation: Compilation = Compilation()
    checked: bool = False
