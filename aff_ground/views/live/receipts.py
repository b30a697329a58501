"""Back-pressure for the live page: a browser that is sent more than it can draw falls ever further behind."""

import time
from typing import Any

from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.models import ColumnDataSource, CustomJS

_PATIENCE_S = 5.0
# Two frames on, the refresh has been painted. A hidden tab has no frames, and so is sent next to nothing.
_ANSWER = """
const number = asked.tags[0]
requestAnimationFrame(() => requestAnimationFrame(() => { drawn.tags = [number] }))
"""


class Receipts:
    """Each refresh ends with its number, which the browser sends back. Its first drawing of the page is number 0."""

    def __init__(self, document: Document, root: Any) -> None:
        self._asked, self._drawn = root, ColumnDataSource()
        self._number, self._patience_s, self._asked_s = 0, _PATIENCE_S, time.monotonic()
        root.tags = [0]
        answer = CustomJS(args={"asked": root, "drawn": self._drawn}, code=_ANSWER)
        root.js_on_change("tags", answer)
        document.js_on_event(DocumentReady, answer)

    def is_due(self) -> bool:
        """A receipt may be lost with a connection. But it may only be slow, so each wait in vain doubles the next."""
        if self._drawn.tags == [self._number]:
            self._patience_s = _PATIENCE_S
        elif time.monotonic() - self._asked_s > self._patience_s:
            self._patience_s *= 2
        else:
            return False
        return True

    def ask(self) -> None:
        self._number, self._asked_s = self._number + 1, time.monotonic()
        self._asked.tags = [self._number]
