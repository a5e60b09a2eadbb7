"""Tell the user what a long call is doing, and how far it has got.

A study counts its work in a `Progress`, which draws a bar in a terminal or a notebook. Compiling
does no work that can be counted. So a long compilation gets a line of its own, which names the
study that is waiting for it.
"""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import jax

# The seconds of silence after which a compilation is announced. A person at a terminal soon wonders
# what is happening, while the log of a script should stay short.
_PATIENCE_AT_A_TERMINAL = 3
_PATIENCE_IN_A_SCRIPT = 15

# Most adaptive studies end within these seconds, and so show no bar unless one is asked for.
_DELAY_OF_A_BUDGET_BAR = 15

# A study usually ends long before its budget does. So this format predicts no remaining time.
_BUDGET_BAR = (
    "{desc}: {percentage:3.0f}%|{bar}| {n_fmt} of at most {total_fmt} time steps [{elapsed}]"
)

_CURRENT: ContextVar["Progress | None"] = ContextVar("jaxpp_progress", default=None)


def is_interactive() -> bool:
    """Whether a person is likely to be watching, in a notebook or at a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _bar_class() -> Any:
    """Return tqdm's bar for a notebook or for a terminal, whichever this is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets it warns, and falls back to text.
        from tqdm.auto import tqdm
    return tqdm


class Progress:
    """The name of a running study, its present phase, and the work that it has done.

    Use it in a `with` statement. Any thread may call `advance`.
    """

    def __init__(
        self, study: str, total: float, *, is_budget: bool, show_bar: bool | None = None
    ) -> None:
        """Start at no work done.

        Args:
            study: The name under which the user knows the call, such as "verdict".
            total: The number of paths to be run, or else the budget in path-steps.
            is_budget: Whether `total` is a budget, which the study need not use up.
            show_bar: The user's `progress=`. None shows a bar if a person is likely to see it.
        """
        self._study = study
        self._phase = ""
        self._total = total
        self._is_budget = is_budget
        self._show_bar = show_bar
        self._done = 0
        self._bar: Any = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        wants_bar = is_interactive() if self._show_bar is None else self._show_bar
        # Of several processes that share the work, only the first draws.
        if wants_bar and jax.process_index() == 0:
            self._bar = self._new_bar()
        self._token = _CURRENT.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _CURRENT.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def _new_bar(self) -> Any:
        style: dict[str, Any] = {"unit": "path"}
        if self._is_budget:
            delay = 0 if self._show_bar else _DELAY_OF_A_BUDGET_BAR
            # tqdm would otherwise wait for as much work as in earlier updates before it redraws.
            style = {"bar_format": _BUDGET_BAR, "delay": delay, "miniters": 0}
        return _bar_class()(total=self._total, desc=self._label(), unit_scale=True, **style)

    def _label(self) -> str:
        return ", ".join(part for part in (self._study, self._phase) if part)

    def begin_phase(self, phase: str) -> None:
        """Say what the study does from now on, as in "measuring invasion rates"."""
        if phase == self._phase:
            return
        self._phase = phase
        if self._bar is not None:
            # A bar that was asked for is redrawn at once. Any other may still have to stay hidden.
            self._bar.set_description_str(self._label(), refresh=bool(self._show_bar))
            self.advance(0)

    def advance(self, work: int) -> None:
        """Count finished work, in the unit of the total."""
        with self._lock:
            self._done += work
            if self._bar is not None:
                self._bar.update(work)

    def report_compiling(self) -> None:
        """Print a line that says which study waits for the compiler, and how far it has got."""
        if self._is_budget:
            work = f"{self._done:.2g} of at most {self._total:.2g} time steps simulated"
        else:
            work = f"{self._done:,} of {self._total:,} paths done"
        status = f"{self._label()}; {work}" if self._label() and self._total else self._label()
        line = _compiling_line(status)
        if self._bar is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self._bar.write(line, file=sys.stderr)  # This keeps the line apart from the bar.


def _compiling_line(status: str = "") -> str:
    details = f" ({status})" if status else ""
    return f"jaxpp is compiling a program for this model{details}..."


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Tell the user that they are waiting for the compiler, if the block takes long."""
    progress = _CURRENT.get()

    def announce() -> None:
        if progress is None:
            print(_compiling_line(), file=sys.stderr, flush=True)
        else:
            progress.report_compiling()

    patience = _PATIENCE_AT_A_TERMINAL if is_interactive() else _PATIENCE_IN_A_SCRIPT
    timer = threading.Timer(patience, announce)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
