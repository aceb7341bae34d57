"""What the models raise when the user's input is at fault."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError


class ModelError(ValueError):
    """A vehicle, class, fleet or setting cannot be used. The message names the cause."""


def causes(error: "ValidationError") -> str:
    """One line that names each wrong key."""
    named = []
    for fault in error.errors():
        key = ".".join(str(part) for part in fault["loc"])
        cause = "unknown key" if fault["type"] == "extra_forbidden" else fault["msg"]
        given, is_out_of_range = fault["input"], fault["type"].startswith(("less_than", "greater_than"))
        if is_out_of_range and isinstance(given, float) and math.isnan(given):
            cause = "Input should be a number, not NaN"
        cause = cause.removeprefix("Value error, ")
        named.append(f"{key}: {cause}" if key else cause)
    return "; ".join(named)
