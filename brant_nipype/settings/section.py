"""What every group of parameters has in common."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

Positive = Annotated[float, Field(gt=0)]


def plain(value: Any) -> Any:
    """Lists as tuples and NumPy values as Python's, which is what strict validation expects."""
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
