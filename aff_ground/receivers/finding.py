"""One line of what `aff check` says."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Finding:
    craft: str
    check: str
    ok: bool
    text: str
