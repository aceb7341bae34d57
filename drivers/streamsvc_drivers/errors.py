"""What drivers raise."""


class DriverError(ValueError):
    """A source cannot be read. The message names the cause, and any option that settles it."""


def listed(titles: list[str], most: int = 30) -> str:
    return ", ".join(f"'{title[:60]}'" for title in titles[:most]) + ", …" * (len(titles) > most)
