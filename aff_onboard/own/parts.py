"""`MODULE:NAME` from a command line, or a callable from the API, as a part whose failures name their place."""

import hashlib
import importlib
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from aff_onboard.errors import InputError, RunError, printable, suggestion

Source = str | Callable[..., Any]  # MODULE:NAME, FILE.py:NAME, or what such a name stands for
_INSTALLED = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))
_OURS = tuple(str(Path(__file__).parents[2] / package) + "/" for package in ("aff_onboard", "simulator", "aff_ground"))


def is_own(source: Source) -> bool:
    return not isinstance(source, str) or ":" in source or source.endswith(".py")


def name_of(source: Source) -> str:
    if isinstance(source, str):
        return source
    named = getattr(source, "func", source)  # of a `functools.partial`
    named = named if hasattr(named, "__qualname__") else type(named)
    return f"{named.__module__}:{named.__qualname__}"


class Part:
    """What `source` returns for these arguments. It must have a `step`."""

    def __init__(self, kind: str, source: Source, *arguments: object) -> None:
        self.label, make = f"{kind} {name_of(source)}", found(kind, source)
        with _blamed(f"{self.label} could not be made", InputError):
            self.made = make(*arguments)
        if not callable(getattr(self.made, "step", None)):
            raise InputError(f"{self.label} returned a {type(self.made).__name__}, which has no method `step`")

    def step(self, time_ns: int, *arguments: object) -> Any:
        with _blamed(f"{self.label} failed at {time_ns / 1e9:.15g} s", RunError):
            return self.made.step(*arguments)

    def refusal(self, time_ns: int, cause: str) -> RunError:
        return RunError(f"{self.label}, at {time_ns / 1e9:.15g} s, {cause}")


def found(kind: str, source: Source) -> Callable[..., Any]:
    if not isinstance(source, str):
        return source
    place, _, name = source.rpartition(":")
    if not place or not name:
        raise InputError(f"{kind} {source!r}: write MODULE:NAME, such as mine:Mine for the class Mine in mine.py")
    value: Any = _imported(f"{kind} {source}", place)
    for attribute in name.split("."):
        if not hasattr(value, attribute):
            choices = [key for key in dir(value) if not key.startswith("_") and callable(getattr(value, key))]
            hint = suggestion(attribute, choices) if choices else "it defines no class or function"
            raise InputError(f"{kind} {source}: {place} has no {attribute}; {hint}")
        value = getattr(value, attribute)
    if not callable(value):
        raise InputError(
            f"{kind} {source}: {name} is a {type(value).__name__}; name the class or function that makes it"
        )
    return value  # type: ignore[no-any-return]


def _imported(label: str, place: str) -> ModuleType:
    """The folder goes last on the path, so that no file there can take the place of a module that we need."""
    is_file = place.endswith(".py")
    folder, module = (Path(place).absolute().parent, Path(place).stem) if is_file else (Path.cwd(), place)
    if not all(word.replace("-", "_").isidentifier() for word in module.split(".")):
        raise InputError(f"{label}: {place!r} is neither a module's name nor a .py file")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    top = module.partition(".")[0]
    local, spec = folder / f"{top}.py", importlib.util.find_spec(top)
    if is_file and not local.is_file():
        raise InputError(f"{label}: {place}: no such file")
    if spec is None:
        raise InputError(f"{label}: no module {top} is installed, and {folder} has no {top}.py")
    if local.is_file() and Path(spec.origin or "").resolve() != local.resolve():
        raise InputError(f"{label}: Python has another module named {top} ({spec.origin}); rename {local.name}")
    with _blamed(f"{label} could not be imported", InputError):
        return importlib.import_module(module)


def _is_users(file: str | None) -> bool:
    return file is not None and file.endswith(".py") and not file.startswith(_INSTALLED + _OURS)


def users_modules(make: Callable[..., Any]) -> list[ModuleType]:
    """Those that are loaded from the folder of this callable's top module, unless that is installed."""
    top = sys.modules.get(name_of(make).partition(":")[0].partition(".")[0])
    if not _is_users(file := getattr(top, "__file__", None)):
        return []
    path = Path(str(file))
    folder = path.parents[1] if path.name == "__init__.py" else path.parent
    files = {name: getattr(module, "__file__", None) for name, module in sorted(sys.modules.items())}
    return [sys.modules[name] for name, file in files.items() if _is_users(file) and folder in Path(str(file)).parents]


def digest_of(kind: str, source: Source) -> str:
    """Of the name and the code, so that the results of an earlier version are never taken for this one's."""
    make = found(kind, source)
    digest = hashlib.sha256(repr((name_of(source), getattr(make, "args", ()), getattr(make, "keywords", {}))).encode())
    for module in (sys.modules.get(name_of(make).partition(":")[0]), *users_modules(make)):
        if (file := getattr(module, "__file__", None)) is not None:
            digest.update(Path(file).read_bytes())
    return digest.hexdigest()


@contextmanager
def _blamed(failure: str, kind: type[Exception]) -> Iterator[None]:
    """One line, with the last place in the user's code. The traceback stays as its cause."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        frame = next((frame for frame in reversed(frames) if _is_users(frame.filename)), None)
        place = "" if frame is None else f" ({Path(frame.filename).name}, line {frame.lineno})"
        what = str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
        raise kind(f"{failure}: {printable(what.removesuffix(': '))}{place}") from error
