"""A part that saves and restores its own state."""

from collections.abc import Mapping
from typing import Any, ClassVar


class Stored:
    # Each stored key, and the part's own attribute that it holds. The keys are a file format: keep one when its
    # attribute is renamed, and let a new one be absent.
    STORED: ClassVar[dict[str, str]]

    def save(self) -> dict[str, Any]:
        return {key: getattr(self, attribute) for key, attribute in self.STORED.items()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        for key in self.STORED.keys() & stored.keys():
            setattr(self, self.STORED[key], stored[key])


def prefixed(prefix: str, saved: Mapping[str, Any]) -> dict[str, Any]:
    """For a part within a part, since what is stored is one flat map."""
    return {f"{prefix}/{key}": value for key, value in saved.items()}


def under(prefix: str, stored: Mapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(f"{prefix}/"): value for key, value in stored.items() if key.startswith(f"{prefix}/")}
