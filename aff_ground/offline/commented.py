"""A formation or a scenario as TOML that a person would write: a line for each key, and a comment at its first use."""

from collections.abc import Iterator
from typing import Any

import tomli_w

_WIDTH, _COMMENT_COLUMN = 120, 40
_COMMENTS = {
    "epochs": "`--set KEY=VALUE` replaces any value for one run",
    "speed": "times real time, when flown live",
    "require": "limits that `aff run` judges it by",
    "dynamics": "scripted, rigid, or an outside program's tcp://HOST:PORT",
    "trajectory": "a table that replaces the craft's motion",
    "random_faults": "drawn from the seed",
    "file": "any of its values may be replaced here",
    "errors": "the real errors, where they are not what the formation file says",
    "link": "noise from a link budget",
    "multipath": "an error that depends on direction",
    "faults": "each has a kind and a time",
    "frame": "the first craft is the origin, and the axes are the star trackers'",
    "orbit": "the first craft's, about the central body",
    "signal": "the radio: 1 sigma of each error",
    "motion": "1 sigma of what the filter's model leaves out, over one second",
    "simulator": "where a simulator binds",
    "transmitters": "metres in the body frame",
    "transmitter_beams": "one for each antenna",
    "boresight": "at start-up the others lie on this side",
    "known": "values that the filter is given",
    "star_tracker": "each aid is optional",
    "observations": "its receiver binds here",
    "estimates": "its filter binds here",
    "actuators": "its controller binds here",
    "position_rtn_m": "from the first craft: radial, along-track, cross-track",
    "points_at": 'a craft, "centre" or "nadir"',
    "attitude_rad": "yaw, pitch, roll",
    "nod": "a sine on each angle",
    "moves": "rest to rest",
    "slews": "rest to rest, by a body rotation vector",
    "random_start": "drawn from the seed",
    "disturbance_n": "steady, in inertial axes",
}


def commented_toml(title: str, table: dict[str, Any]) -> str:
    comments, lines = dict(_COMMENTS), [f"# {title} Every key is in docs/configuration.md.", ""]
    for key, line in _lines(table, ()):
        if (comment := comments.pop(key, None)) is None:
            lines.append(line)
        elif len(beside := f"{line:{_COMMENT_COLUMN - 2}}  # {comment}") <= _WIDTH:
            lines.append(beside)
        else:
            lines += [f"# {comment}", line]
    return "\n".join(lines).replace("\n\n\n", "\n\n") + "\n"


def _lines(table: dict[str, Any], path: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Each with its key. The top level's tables and each craft get headers, and so do those too long for two lines."""
    sections = {key: value for key, value in table.items() if _is_section(path, key, value)}
    for key, value in table.items():
        if key not in sections:
            yield key, _assignment(key, value)
    for key, value in sections.items():
        header = ".".join(map(_key, (*path, key)))
        for section in value if isinstance(value, list | tuple) else [value]:
            if (*path, key) != ("craft",):
                yield "", ""
                yield "" if path == ("craft",) else key, f"[{header}]" if section is value else f"[[{header}]]"
            yield from _lines(section, (*path, key))


def _is_section(path: tuple[str, ...], key: str, value: Any) -> bool:
    if isinstance(value, dict):
        return path in ((), ("craft",)) or len(_assignment(key, value)) > 2 * _WIDTH
    return not path and isinstance(value, list | tuple) and bool(value) and isinstance(value[0], dict)


def _assignment(key: str, value: Any) -> str:
    line = f"{_key(key)} = {_inline(value)}"
    if len(line) <= _WIDTH or not isinstance(value, list | tuple):
        return line
    return "\n".join([f"{_key(key)} = [", *(f"    {_inline(item)}," for item in value), "]"])


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).rpartition(" = ")[0]


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    text = tomli_w.dumps({"value": value}).removeprefix("value = ").rstrip("\n")
    return text.removesuffix(".0") if isinstance(value, float) else text
