"""The libraries of the optional extra `gnss`, loaded when they are first needed."""

import importlib
from functools import cache
from typing import Any

from aff_onboard.errors import InputError


@cache
def rtklib() -> Any:
    """It is C, and trusts its input: give it checked numbers and whole, checked frames, and never a file."""
    return _load("pyrtklib", "pyrtklib")


def pyserial() -> Any:
    return _load("serial", "pyserial")


def _load(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this command needs {package}: pip install 'aff-onboard[gnss]'") from None
