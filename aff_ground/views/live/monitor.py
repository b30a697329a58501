"""`aff monitor`: a live formation in the terminal, on a page and as metrics."""

from contextlib import ExitStack
from pathlib import Path

from aff_ground.views.course.observer import Observer
from aff_ground.views.formats.terminal import console
from aff_ground.views.live.serving import open_page
from aff_ground.views.text.display import live_view, monitor_view
from aff_onboard.formation import Formation
from aff_onboard.live.process import Stop
from aff_onboard.live.tokens import METRICS_TOKEN, metrics_token
from aff_onboard.live.transport import Network


def monitor(
    formation: Formation, keys: Path | None, web_port: int | None, metrics_port: int | None, stop: Stop
) -> None:
    """With no port, that view is not served."""
    with ExitStack() as stack:
        observer = Observer(stack.enter_context(Network(keys=keys)), formation, "monitor")
        publish = open_page(stack, observer, web_port, guarded=keys is not None)
        if metrics_port is not None:
            from aff_ground.views.live.metrics import serve_metrics

            token = None if keys is None else metrics_token(keys)
            print(f"Metrics: {stack.enter_context(serve_metrics(observer, metrics_port, token))}", flush=True)
            if keys is not None:
                print(f"Their bearer token: {keys / METRICS_TOKEN}", flush=True)
        show = stack.enter_context(live_view(console, observer, monitor_view))
        while not stop:
            observer.listen(0.1)
            show()
            publish()
