"""The list of papers, and the presets: the parameter sets of their figures and examples."""

from .._checks import choice
from .._model.published import PUBLISHED
from . import wang_zhao, wu_yuan, zhao_song
from .paper import Preset

PAPERS = {paper.name: paper for paper in (wu_yuan.PAPER, zhao_song.PAPER, wang_zhao.PAPER)}

# A result file stores a built-in model by the name of its class, and is read back through this.
PUBLISHED.update({paper.model.__name__: paper.model for paper in PAPERS.values()})


def _all_presets() -> dict[str, Preset]:
    """Return the presets of all papers. One that has a second name is there under both."""
    presets: dict[str, Preset] = {}
    for paper in PAPERS.values():
        presets.update(paper.presets())
    return presets


def preset_names() -> tuple[str, ...]:
    """List the names that `preset` takes, one for each figure of the three papers.

    >>> import jaxpp as pp
    >>> pp.preset_names()[:2]
    ('wu-yuan/fig1', 'wu-yuan/fig2')
    """
    return tuple(name for name, entry in _all_presets().items() if name == entry.name)


def preset(name: str) -> Preset:
    """Get the model of a paper's figure, with a start, a horizon and a step to simulate it.

    Args:
        name: One of `preset_names()`, such as "wu-yuan/fig3". Wang and Zhao's figures also go by
            their examples, so that "wang-zhao/example5.1" means "wang-zhao/fig1".

    Returns:
        A `Preset`. Its `note` says which of its numbers the paper does not give.

    >>> import jaxpp as pp
    >>> pp.preset("wu-yuan/fig2").t1
    500.0
    """
    # Building a paper's models takes time, so we build only those of the paper that is named.
    paper_name, _, _ = str(name).partition("/")
    presets = PAPERS[paper_name].presets() if paper_name in PAPERS else _all_presets()
    return presets[choice("preset", name, presets)]
