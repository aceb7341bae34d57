"""What is raised, and warned of, when the cause lies with the input or the surroundings."""

from streamsvc_drivers.errors import DriverError
from streamsvc_models.errors import ModelError


class StreamsvcError(ValueError):
    """Input that cannot be used. The message names the cause, and is fit to show to the user."""


class SettingsError(StreamsvcError):
    """A setting or keyword is unknown, out of range, or at odds with another."""


class SourceError(StreamsvcError, DriverError):
    """A table, file or simulation cannot be read, or has no samples."""


class VehicleError(StreamsvcError, ModelError):
    """A class, vehicle file or fleet cannot be used, or a model cannot take what it is given."""


class TrustError(StreamsvcError):
    """A result is withheld: the vehicles move but no distance counts, or `strict` finds it doubtful."""


class NotNow(StreamsvcError):
    """The input may be good, but cannot be taken as things stand."""


class StreamsvcWarning(UserWarning):
    """Something to know about a result, such as a choice or an assumption that was made for you."""


class TrustWarning(StreamsvcWarning):
    """The input is faulty or incomplete: rows were skipped, or a trust figure is past its limit."""


INPUT_ERRORS = (StreamsvcError, DriverError, ModelError)


def printable(text: str) -> str:
    """Names come from files and the network, and must not steer the terminal."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text
    )
