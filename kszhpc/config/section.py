"""What every section of the config is built from."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

MAX_SIDE = 16384
MAX_RINGS = 32768
MAX_CURVED_L_SPLIT = 1500  # past it the recursion for Y_lm underflows
MAX_BINS = 1024
MAX_REDSHIFT = 10.0


def _resolve(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or value == "":
        raise ValueError("should be a path in quotes")
    folder = Path((info.context or {}).get("directory", "."))
    return Path(os.path.realpath(folder / os.path.expanduser(value)))


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _pair(value: Any) -> Any:
    return value if isinstance(value, list) else [value, value]


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def key(default: Any, meaning: str, **limits: Any) -> Any:
    return Field(default, description=meaning, **limits)


File = Annotated[Path, BeforeValidator(_resolve)]
Files = Annotated[list[File], BeforeValidator(as_list)]
Positive = Annotated[float, Field(gt=0)]
PerBin = Annotated[list[Positive], BeforeValidator(as_list)]
AnyCase = BeforeValidator(_lower)
Shape = Annotated[
    list[Annotated[int, Field(ge=8, le=MAX_SIDE)]],
    BeforeValidator(_pair),
    Field(min_length=2, max_length=2),
]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )
