"""Getting a user's own code to the processes that fly a campaign."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from aff_onboard.errors import InputError
from aff_onboard.own.parts import Source, found, name_of, users_modules


@dataclass(frozen=True)
class ByValue:
    """For a Dask worker, which has neither the user's folder nor its files. It is called as the original is."""

    pickled: bytes

    def __call__(self, *arguments: object) -> Any:
        return pickle.loads(self.pickled)(*arguments)

    @property
    def func(self) -> Callable[..., Any]:
        """As `functools.partial` has, so that messages give the original's name."""
        original: Callable[..., Any] = pickle.loads(self.pickled)
        return original


def for_a_cluster(kind: str, source: Source) -> Source:
    try:
        import cloudpickle  # type: ignore[import-untyped,import-not-found,unused-ignore]  # it comes with Dask
    except ImportError:
        return source  # the cluster will say what to install
    modules = users_modules(make := found(kind, source))
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return ByValue(cloudpickle.dumps(make))
    except Exception as error:  # whatever an object's own pickling raises
        raise InputError(
            f"{kind} {name_of(source)} cannot be sent to the cluster ({error}): make that object inside it, and not "
            "as its module loads; or install the module on every worker and here"
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def for_local_processes(kind: str, source: Source) -> Source:
    """They import it again, by its name."""
    try:
        pickle.dumps(source)
    except (pickle.PicklingError, AttributeError, TypeError):
        raise InputError(
            f"{kind} {name_of(source)} cannot be sent to other processes: define it at the top of a module, or give "
            "workers=1"
        ) from None
    return source
