"""The live page as an option, so that Bokeh loads only when it is asked for."""

from collections.abc import Callable
from contextlib import ExitStack

from aff_ground.views.course.observer import Observer


def open_page(stack: ExitStack, observer: Observer, port: int | None, guarded: bool = False) -> Callable[[], None]:
    """Serve the live page, if there is a port for it, for as long as the stack lasts. Returns what to call often.

    A `guarded` page, as any process with keys should have, opens only with the token in its printed address.
    """
    if port is None:
        return lambda: None
    from aff_ground.views.live.web import serve_page

    address, publish = stack.enter_context(serve_page(observer, port, guarded))
    print(f"Live page: {address}", flush=True)
    return publish
