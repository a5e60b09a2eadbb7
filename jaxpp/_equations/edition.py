"""The rules by which a text is read, which a stored result must keep.

A result stores its model as the text that was typed. The first edition of the reader guessed at
some doubtful texts, which are now refused or read in another way. A result that was made from such
a text is still rerun as the model that it was made with, so every rule that has changed since asks
an `Edition` whether it applies.
"""

from dataclasses import dataclass

from .tree import MistakeError

CURRENT_EDITION = 2


@dataclass
class Edition:
    """The rules for one reading of one text.

    Attributes:
        is_current: False for the rules of the first edition.
        matters: Whether the text has turned out to be one on which the editions disagree.
    """

    is_current: bool = True
    matters: bool = False

    def refuse(self, at: int, message: str) -> None:
        """Refuse a text with two readings. The first edition goes on with its guess."""
        self.matters = True
        if self.is_current:
            raise MistakeError(at, message)

    def takes_new_reading(self) -> bool:
        """Whether to take the present reading, at a place where the first edition had another."""
        self.matters = True
        return self.is_current
