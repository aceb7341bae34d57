"""What all tables of a study file have in common."""

import difflib
from collections.abc import Collection
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from streamsvc_models.user_files import Section


def listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Text = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")]
Texts = Annotated[list[Text], BeforeValidator(listed), Field(min_length=1)]


def unknown(key: str, known: Collection[str], what: str = "key") -> str:
    nearest = difflib.get_close_matches(key.lower(), known, n=1)
    return f"{key}: unknown {what}" + (f"; did you mean {nearest[0]}?" if nearest else "")


class Table(Section):
    model_config = ConfigDict(strict=True)

    @model_validator(mode="before")
    @classmethod
    def _is_a_table(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict | cls):
            raise ValueError("must be a table of keys")
        return cls._fields_of(given, info.context) if isinstance(given, dict) else given

    @classmethod
    def _fields_of(cls, given: dict[str, Any], folder: Any) -> dict[str, Any]:
        if strange := [key for key in given if key not in cls.model_fields]:
            raise ValueError(unknown(strange[0], cls.model_fields))
        return given
