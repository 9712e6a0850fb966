"""Checked field types, and the base class of the records that are built from them."""

import unicodedata
from typing import TYPE_CHECKING, Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from unlap.model.errors import InputError


def _printable(name: str) -> str:
    categories = () if name.isprintable() else map(unicodedata.category, name)
    if not name.strip() or not {"Cc", "Cs", "Zl", "Zp"}.isdisjoint(categories):
        raise ValueError("must be one line of printable text")
    return name


Name = Annotated[str, Field(max_length=80), AfterValidator(_printable)]
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, lt=1)]


class _SectionType(type(BaseModel)):  # type: ignore[misc]
    """Makes `Target(formula=3)` raise InputError. A section inside another is built without this call."""

    def __call__(cls, *unnamed: object, **values: object) -> object:
        if unnamed:
            raise InputError(
                f"{cls.__name__} takes its values by name, which are {', '.join(cls.model_fields)}"
            )
        try:
            return super().__call__(**values)
        except ValidationError as error:
            raise InputError(f"{cls.__name__}: {describe_problems(error)}") from None


if TYPE_CHECKING:  # which must go on seeing pydantic's own metaclass
    _Base = BaseModel
else:

    class _Base(BaseModel, metaclass=_SectionType):
        pass


class Section(_Base):
    """A frozen record with checked fields, such as a section of an instrument file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)


def describe_problems(error: ValidationError) -> str:
    """Say in plain words what pydantic refused, by the names of the fields."""
    return "; ".join(
        describe_problem(".".join(map(str, found["loc"])), found) for found in error.errors()[:5]
    )


def describe_problem(key: str, problem: ErrorDetails) -> str:
    """Say in plain words why pydantic refused the value of `key`."""
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "extra_forbidden":
        return f"unknown key {key}"
    if problem["type"] == "value_error":
        return f"{key + ': ' if key else ''}{problem['ctx']['error']}"
    return f"{key}: {problem['msg'].removeprefix('Input ')}, not {problem['input']!r:.60}"
