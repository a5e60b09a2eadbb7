"""Point a user at the line of a TOML file that holds a mistake.

The models and the studies check their own arguments, and know nothing of files. But their messages
name the argument at fault, and each argument is a key of the file. So we can look the key up.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from .._checks import unknown_name_error
from .._io.typed_toml import Document

_MOST_LINES_NAMED = 2  # A message is about one key, or about two that are in conflict.
# A full stop and a space end a sentence, unless they are part of an ellipsis.
_END_OF_SENTENCE = re.compile(r"(?<=[\w')\]])\. ")
_WORD = re.compile(r"(?<![\w-])\w+")  # but not one after a hyphen, as the steps of path-steps


class KeyMistake(ValueError):
    """A mistake in particular `keys` of the table that is being read."""

    def __init__(self, message: object, *keys: str) -> None:
        super().__init__(str(message))
        self.keys = keys


def unknown_key(key: str, known: Iterable[str], advice: str = "") -> KeyMistake:
    """Return the error for an unknown key, which suggests the nearest of the `known` ones."""
    return KeyMistake(f"{unknown_name_error('key', key, known)} {advice}".strip(), key)


def _keys_named_in(message: str, keys: Iterable[str]) -> list[str]:
    """Return those of the keys that the first sentence of a message names."""
    sentence = _END_OF_SENTENCE.split(message)[0]
    words = set(_WORD.findall(sentence))
    # A message may speak of sigma2 where the file has the list sigma.
    words |= {word.rstrip("0123456789") for word in words}
    # "a" is a common parameter, but more often the article.
    if not sentence.startswith("a ") and "'a'" not in sentence:
        words.discard("a")
    return [key for key in keys if key in words or repr(key) in sentence]


@contextmanager
def errors_located(document: Document, *sections: str) -> Iterator[None]:
    """Add the name of the file, and if possible a line, to any ValueError that is raised within.

    Args:
        document: The file.
        sections: The sections in which the faulty key may be, the likeliest first. The keys of a
            `KeyMistake` are always in the first.
    """
    try:
        yield
    except KeyMistake as error:
        places = [(sections[0], key) for key in error.keys]
        raise document.error(str(error), sections[0], places) from None
    except ValueError as error:
        for section in sections:
            if keys := _keys_named_in(str(error), document.data.get(section, {})):
                places = [(section, key) for key in keys[:_MOST_LINES_NAMED]]
                raise document.error(str(error), section, places) from None
        only_section = sections[0] if len(sections) == 1 else ""
        raise document.error(str(error), only_section) from None
