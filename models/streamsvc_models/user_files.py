"""The one reader of users' TOML and JSON files, and the base of what is read from them."""

import json
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from streamsvc_models.errors import ModelError, causes

LARGEST_TOML_BYTES = 4_000_000
# Nothing marks a Windows code page but its words. A file that names a log's columns says speed or time.
_TELLING_WORDS = {"cp1251": "корость|ремя", "gbk": "速度|车速|时间", "cp932": "速度|車速|時間"}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def replaced(self, **fields: Any) -> Self:
        """A copy with other values, which are not validated."""
        return self.model_copy(update=fields)


Content = TypeVar("Content", bound=Section)


def validated(kind: type[Content], fields: Any, path: Path) -> Content:
    """Validators get the file's folder as their context, for the paths that it names."""
    try:
        return kind.model_validate(fields, context=path.parent)
    except ValidationError as error:
        raise ModelError(f"{path}: {causes(error)}") from error


def read_json(path: Path) -> Any:
    """In any Unicode encoding, with or without a byte-order mark."""
    content = read_bytes(path)
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path} is not JSON: {error}") from error


def read_toml(path: Path) -> dict[str, Any]:
    """As editors save it: in any Unicode encoding or a Windows code page, and with any line ending."""
    content = read_bytes(path, LARGEST_TOML_BYTES + 1)
    if len(content) > LARGEST_TOML_BYTES:
        raise ModelError(f"{path} is larger than a TOML file may be, {LARGEST_TOML_BYTES:,} bytes")
    try:
        text = _decoded(content).removeprefix("\ufeff")
        with suppress(tomllib.TOMLDecodeError):  # first as it is, since a string may hold a line separator
            return tomllib.loads(text)
        return tomllib.loads("\n".join(text.splitlines()))
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path} is not TOML: {error}{_comma_hint(content, error)}") from error


def _comma_hint(content: bytes, error: Exception) -> str:
    if not (place := re.search(r"at line (\d+)", str(error))):
        return ""
    line = "".join(_decoded(content).splitlines()[int(place[1]) - 1 : int(place[1])])
    number = re.search(r"= *([-+]?\d+,\d+)\b(?! *=)", line)
    return f"; {number[1][:40]} has a comma, but a number takes only a decimal point" if number else ""


def read_bytes(path: Path, most_bytes: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most_bytes)
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from error


def _decoded(content: bytes) -> str:
    with suppress(UnicodeDecodeError):
        return content.decode(json.detect_encoding(content))
    readings = {name: content.decode(name, "ignore") for name in _TELLING_WORDS}
    told = (name for name, words in _TELLING_WORDS.items() if re.search(words, readings[name]))
    return content.decode(next(told, "cp1252"))
