"""What every group of parameters has in common."""

import os
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from brant_nipype.home import expand_user

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Text = Annotated[str, Field(min_length=1)]
LABEL = r"^[A-Za-z0-9]{1,40}$"  # The value of a BIDS entity.
Label = Annotated[str, Field(pattern=LABEL)]

RUN_FOLDER = "{folder}"  # A file name that starts with this lies beside each run.
Width = Annotated[float, Field(ge=0, le=50)]
Share = Annotated[float, Field(gt=0, le=1)]
Neighbors = Literal[6, 18, 26]


def simplified(name: Any) -> str:
    """Reduce a name such as `Harvard-Oxford` to lower-case letters and digits, to compare it."""
    return "".join(filter(str.isalnum, str(name))).lower()


def _as_tuple(value: Any) -> Any:
    return value if isinstance(value, tuple) else (value,)


OR_ONE = BeforeValidator(_as_tuple)  # A single item stands for a list of it.


def absolute_name(name: str) -> str:
    """Return a file name as a normalised absolute path, with ~ expanded."""
    return os.path.normpath(expand_user(name).absolute())


# Absolute, since steps and cluster jobs run in other folders. Its key ends in `_file`.
FileName = Annotated[str, Field(min_length=1), AfterValidator(absolute_name)]


def plain(value: Any) -> Any:
    """Turn lists into tuples and NumPy values into Python's, as strict validation expects."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(plain(item) for item in value)
    return value


class Section(BaseModel):
    """A group of parameters: a table of the settings file, and inputs of an interface."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _make_plain(cls, values: Any) -> Any:
        return {k: plain(v) for k, v in values.items()} if isinstance(values, dict) else values

    def part(self, section: type["Section"]) -> dict[str, Any]:
        """Those of its values that are set, and that another section has too."""
        return self.model_dump(include=set(section.model_fields), exclude_none=True)
