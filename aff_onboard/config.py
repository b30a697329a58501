"""Reading a TOML file into a validated model, with one-line errors."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from aff_onboard.errors import InputError, suggestion
from aff_onboard.text import open_text

MAX_TOML_BYTES = 8 << 20

Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1e12, le=1e12)]
Positive = Annotated[Number, Field(ge=1e-12)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(strict=True, ge=1)]
Vector = tuple[Number, Number, Number]


class Section(BaseModel):
    """A TOML table whose unknown keys are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            for key in table:
                if key not in cls.model_fields:
                    cause = f"unknown key {key!r}; {suggestion(str(key), cls.model_fields)}"
                    raise PydanticCustomError("unknown_key", "{cause}", {"cause": cause})
        return table


Model = TypeVar("Model", bound=Section)


def read_toml(path: Path) -> dict[str, Any]:
    with open_text(path, MAX_TOML_BYTES) as file:
        text = file.read()
    try:
        return tomllib.loads(text.rstrip("\x1a").replace("\xa0", " "))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: nested too deeply") from None


def to_toml(model: Section) -> str:
    return tomli_w.dumps(model.model_dump(exclude_none=True, exclude_defaults=True))


def validate(model: type[Model], table: Any, source: object) -> Model:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in first["loc"]).lstrip(".")
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] == "missing":
            cause = "missing"
        elif first["type"] != "value_error" and isinstance(first["input"], str | int | float):
            cause += f", not {first['input']!r}"
        raise InputError(f"{source}: {place + ': ' if place else ''}{cause}") from None
