"""The live page as an option, so that Bokeh loads only when it is asked for."""

from collections.abc import Callable
from contextlib import ExitStack

from aff_ground.views.observer import Observer


def open_page(stack: ExitStack, observer: Observer, port: int | None) -> Callable[[], None]:
    """Serve the live page, if there is a port for it, for as long as the stack lasts. Returns what to call often."""
    if port is None:
        return lambda: None
    from aff_ground.views.web import serve_page

    address, publish = stack.enter_context(serve_page(observer, port))
    print(f"Live page: {address}", flush=True)
    return publish
