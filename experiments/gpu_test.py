"""Prove a device: check every study on it, time it, and write one report.

This is `make gpu-test`. It needs no network. With no GPU it runs smaller work on the CPU.

The tasks run one after another in a second process, which is replaced if it crashes or overruns.
So no task can cost the report, which is written again after each. The exit status is 1 if any task
has failed, and otherwise 2 if some did not finish in time.
"""

import argparse
import enum
import multiprocessing
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from fnmatch import fnmatch
from pathlib import Path
from typing import TypeVar

import gpu_tasks
from gpu_tasks import Row, Section, Task

# This leaves half a minute of the eight for Python to start and to end.
_DEFAULT_SECONDS = 450
# One task may take this fraction of the time, so that one that hangs leaves time for the others.
_FRACTION_FOR_ONE_TASK = 1 / 4

_Result = TypeVar("_Result")


class Outcome(enum.StrEnum):
    PASSED = "ok"
    FAILED = "FAILED"
    OUT_OF_TIME = "OUT OF TIME"
    NOT_JUDGED = ""


class Worker:
    """A second process. Only it touches the device, and it keeps the programs that it compiles."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def call(self, function: Callable[[], _Result], seconds: float) -> _Result:
        """Return the function's result. Raise its error, or a TimeoutError after so long."""
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            return self._pool.submit(function).result(seconds)
        except (TimeoutError, BrokenProcessPool):
            self.stop()
            raise

    def stop(self) -> None:
        if self._pool is not None:
            for process in self._pool._processes.values():  # Python 3.14 has `kill_workers`.
                process.kill()
            self._pool.shutdown()
            self._pool = None


class Report:
    """A Markdown file that is complete after every addition."""

    def __init__(self, path: Path) -> None:
        self.outcomes: Counter[Outcome] = Counter()
        self._path = path
        self._lines = ["# jaxpp's test of a device"]
        self._errors: list[str] = []
        path.parent.mkdir(parents=True, exist_ok=True)

    def add(self, *lines: str) -> None:
        print(*lines, sep="\n", flush=True)
        self._lines += lines
        self._path.write_text("\n".join([*self._lines, *self._errors, ""]), encoding="utf-8")

    def add_cells(self, cells: Sequence[str]) -> None:
        self.add("| " + " | ".join(cells) + " |")

    def note_error(self, name: str) -> None:
        """Keep the traceback of the present exception for the end of the report."""
        self._errors += ["", f"## The error in {name}", "", "```", traceback.format_exc(), "```"]


def _rows_of(
    task: Task, worker: Worker, seconds: float, report: Report
) -> Iterator[tuple[Sequence[str], Outcome]]:
    """Run a task, and yield the cells and the outcome of each of its rows."""
    if seconds <= 0:
        yield ["not started"], Outcome.OUT_OF_TIME
        return
    try:
        rows: list[Row] = worker.call(task.run, seconds)
    except TimeoutError:
        yield [f"stopped after {seconds:.0f} s"], Outcome.OUT_OF_TIME
    except Exception as error:
        report.note_error(task.name)
        yield [f"{type(error).__name__}; see the report's end"], Outcome.FAILED
    else:
        outcomes = {True: Outcome.PASSED, False: Outcome.FAILED, None: Outcome.NOT_JUDGED}
        for row in rows:
            yield row.cells, outcomes[row.passed]


def run_sections(
    sections: Sequence[Section], worker: Worker, report: Report, seconds: float
) -> None:
    """Run the tasks within so many seconds in all, and add a table for each section."""
    began = time.monotonic()
    for section in sections:
        headings = ["task", *section.columns, "outcome"]
        report.add("", f"## {section.title}", "", section.explanation, "")
        report.add_cells(headings)
        report.add_cells(["---"] * len(headings))
        for task in section.tasks:
            seconds_left = began + section.end * seconds - time.monotonic()
            allowed = min(seconds_left, _FRACTION_FOR_ONE_TASK * seconds)
            for cells, outcome in _rows_of(task, worker, allowed, report):
                blanks = [""] * (len(section.columns) - len(cells))
                report.add_cells([task.name, *cells, *blanks, outcome])
                report.outcomes[outcome] += 1


def _with_only(patterns: Sequence[str], sections: Sequence[Section]) -> list[Section]:
    """Keep the tasks whose names fit one of the patterns. Any of them may take all the time."""

    def is_wanted(task: Task) -> bool:
        return any(fnmatch(task.name, pattern) for pattern in patterns)

    kept = []
    for section in sections:
        tasks = [task for task in section.tasks if is_wanted(task)]
        if tasks:
            kept.append(section._replace(tasks=tasks, end=1.0))
    if not kept:
        sys.exit(f"No task is called {' or '.join(patterns)}. A full report lists the names.")
    return kept


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", help="run only these tasks, such as 'sweep*'")
    parser.add_argument("--out", type=Path, default=Path("results/gpu-test.md"), help="the report")
    parser.add_argument("--seconds", type=float, default=_DEFAULT_SECONDS, help="the time limit")
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    began = time.monotonic()
    report = Report(options.out)
    worker = Worker()
    try:
        limit = _FRACTION_FOR_ONE_TASK * options.seconds
        report.add("", worker.call(gpu_tasks.describe_machine, limit))
        sections = gpu_tasks.plan(worker.call(gpu_tasks.has_accelerator, limit))
        if options.tasks:
            sections = _with_only(options.tasks, sections)
        run_sections(sections, worker, report, options.seconds - (time.monotonic() - began))
    except Exception:  # JAX itself may fail to start, as under a driver that is too old.
        report.note_error("starting")
        report.outcomes[Outcome.FAILED] += 1
    finally:
        worker.stop()

    failed = report.outcomes[Outcome.FAILED]
    late = report.outcomes[Outcome.OUT_OF_TIME]
    summary = (
        f"In {time.monotonic() - began:.0f} s, {report.outcomes[Outcome.PASSED]} checks passed, "
        f"{failed} failed, and {late} tasks ran out of time."
    )
    if late:
        summary += " Run it again: the programs that were compiled are then found in a cache."
    report.add("", "## Summary", "", summary)
    print(f"The report is {options.out}.")
    if failed:
        return 1
    return 2 if late else 0


if __name__ == "__main__":
    sys.exit(main())
