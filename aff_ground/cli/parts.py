"""The flags that name a user's own code."""

from typing import Annotated

import typer

ControllerOption = Annotated[
    str | None, typer.Option(metavar="MODULE:NAME", help="Your own controller, in place of the built-in one.")
]
DynamicsOption = Annotated[
    str | None, typer.Option(metavar="MODULE:NAME|ENDPOINT", help="Your own dynamics, in place of the scenario's.")
]


def code_of(dynamics: str | None) -> str | None:
    """None for an endpoint, which the scenario itself holds."""
    return None if dynamics is None or "://" in dynamics else dynamics
