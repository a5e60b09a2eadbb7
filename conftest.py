"""Compiling takes most of the tests' time, so all their processes share one compilation cache."""

import gc
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and JAX keeps most of them


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Nearly every docstring's example compiles a program of its own."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def close_figures() -> Iterator[None]:
    """A figure that one test leaves open would be the next one's current figure."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_configure(config: pytest.Config) -> None:
    """Use the cache as users do, but in a folder of its own, which the workers inherit."""
    if "JAXPP_CACHE" not in os.environ:
        folder = tempfile.mkdtemp(prefix="jaxpp-")
        os.environ["JAXPP_CACHE"] = folder
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
