"""The two errors that a user sees as one line."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad usage or input (exit status 2). The message names the file, the place and the cause."""


class RunError(RuntimeError):
    """Sound input, but the work failed (exit status 1)."""


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """The nearest choice as a question, or else the list of them."""
    options = list(choices)
    close = difflib.get_close_matches(wrong, options, n=1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(options)}"


def printable(text: str, limit: int = 300) -> str:
    """Text from a file or a packet on one line, with no control character for a terminal to obey."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:limit])
    return shown + "…" if len(text) > limit else shown
