"""What depends only on geometry and weights is shared by a few epochs in a row, if alike in all but their noise."""

from typing import ClassVar

from aff_onboard.estimation.model.stored import Stored

_REUSE_EPOCHS = 7


class Steadiness(Stored):
    STORED: ClassVar = {"reuses_left": "_reuses_left"}

    def __init__(self) -> None:
        self._reuses_left = 0

    def repeats(self, steady: bool) -> bool:
        """Take an epoch; whether it may reuse the last one's work."""
        repeats = steady and self._reuses_left > 0
        self._reuses_left = self._reuses_left - 1 if repeats else _REUSE_EPOCHS * steady
        return repeats
