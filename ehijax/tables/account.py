"""An account of how a detector file was understood."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from ehijax.errors import blaming


class Note(NamedTuple):
    """A sentence that begins with a key of the file."""

    key: str
    text: str
    is_doubt: bool

    def sentence(self, detector: str) -> str:
        """The note in full, after the name of its detector."""
        return f"{detector}: {self.key} {self.text}."


@dataclasses.dataclass
class Account:
    """What was made of each key.

    Attributes:
        facts: for each key, its range, columns and units, and what was done to it.
        notes: what every result must repeat.
    """

    facts: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    notes: list[Note] = dataclasses.field(default_factory=list)
    _key: str = ""

    @contextlib.contextmanager
    def about(self, key: str) -> Iterator[None]:
        """Files what is said, and any `InputError`, under `key`."""
        self._key = key
        with blaming(key):
            yield

    def fact(self, text: str, first: bool = False) -> None:
        """Record something about the present key."""
        facts = self.facts.setdefault(self._key, [])
        facts.insert(0 if first else len(facts), text)

    def note(self, text: str) -> None:
        """Record what results must say of the present key; `text` goes on from its name."""
        self.notes.append(Note(self._key, text, is_doubt=False))

    def doubt(self, text: str) -> None:
        """The same, for what looks like a slip and so deserves a warning."""
        self.notes.append(Note(self._key, text, is_doubt=True))

    def forget(self, *keys: str) -> None:
        """Drop all that was said of `keys`."""
        self.facts = {key: facts for key, facts in self.facts.items() if key not in keys}
        self.notes = [note for note in self.notes if note.key not in keys]
