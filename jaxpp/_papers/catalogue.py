"""The papers, and the parameter sets of their figures and examples."""

from .._checks import choice
from .._model.published import PUBLISHED
from . import wang_zhao, wu_yuan, zhao_song
from .paper import Preset

PAPERS = {room.PAPER.name: room.PAPER for room in (wu_yuan, zhao_song, wang_zhao)}
PUBLISHED.update({paper.model.__name__: paper.model for paper in PAPERS.values()})


def preset_names() -> tuple[str, ...]:
    """The names of the presets.

    >>> import jaxpp as pp
    >>> pp.preset_names()[:2]
    ('wu-yuan/fig1', 'wu-yuan/fig2')
    """
    names = (entry.name for paper in PAPERS.values() for entry in paper.presets().values())
    return tuple(dict.fromkeys(names))


def preset(name: str) -> Preset:
    """The model and the run of a paper's figure.

    Args:
        name: such as "wu-yuan/fig3". "wang-zhao/example5.1" means that paper's "fig1".

    >>> import jaxpp as pp
    >>> pp.preset("wu-yuan/fig2").t1
    500.0
    """
    own = PAPERS.get(str(name).partition("/")[0])
    known = {
        k: x for paper in ([own] if own else PAPERS.values()) for k, x in paper.presets().items()
    }
    return known[choice("preset", name, known)]
