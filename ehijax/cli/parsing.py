"""An argument parser whose errors are one line, and name the nearest right word."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from ehijax.errors import InputError, unknown


class Parser(argparse.ArgumentParser):
    """Raises `InputError`, and reads -1e2 as a number."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$|nan$)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        advice = "" if ";" in message else f"; see {self.prog} --help"
        raise InputError(message.removeprefix("argument ") + advice)

    def parse_all(self, words: Sequence[str]) -> argparse.Namespace:
        """The arguments in any order. A misspelt option is reported before what it leaves out."""
        known = [flag for flag in self._option_string_actions if flag.startswith("--")]
        for word in words:
            if word == "--":
                break
            if word.startswith("--") and (flag := word.partition("=")[0]) not in known:
                raise unknown(f"option of {self.prog}", flag, known)
        return self.parse_intermixed_args(words)


def number(word: str) -> float:
    """A finite number. A minus sign pasted from a paper is read too."""
    try:
        value = float(word.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(
            f"{word!r} is not a finite number; write it like 9, -0.7 or 1e-41, without a unit"
        )
    return value


def whole(lowest: int, highest: int) -> Callable[[str], int]:
    """A reader of whole numbers within bounds."""

    def read(word: str) -> int:
        value = int(word) if word.isdecimal() and len(word) < 20 else number(word)
        if value != int(value) or not lowest <= value <= highest:
            raise argparse.ArgumentTypeError(
                f"{word} is out of range; give a whole number from {lowest} to {highest:,}"
            )
        return int(value)

    return read


def one_of(*choices: str) -> dict[str, Any]:
    """The keywords of `add_argument` for a choice among words."""

    def read(word: str) -> str:
        if word.lower() not in choices:
            raise argparse.ArgumentTypeError(str(unknown("value", word, choices)))
        return word.lower()

    return {"type": read, "metavar": "{" + ",".join(choices) + "}"}
