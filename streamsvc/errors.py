"""What the service raises when the cause lies with its input or surroundings."""

from streamsvc_drivers.errors import DriverError
from streamsvc_models.errors import ModelError


class StreamsvcError(ValueError):
    """The message names the cause, and is fit to show to the user."""


class NotNow(StreamsvcError):
    """The input may be good, but cannot be taken as things stand."""


INPUT_ERRORS = (StreamsvcError, DriverError, ModelError)
