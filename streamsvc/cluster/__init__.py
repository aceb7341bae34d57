"""The same pipeline on a Dask cluster.

Each shard is a processor with a store of its own, which takes its vehicles' samples from the broker.
The service fetches their subtotals, merges them into its store, and publishes as it does alone.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from streamsvc.errors import StreamsvcError


@contextmanager
def reaching(scheduler: str) -> Iterator[None]:
    """Around the first connection, to name the scheduler if it fails."""
    try:
        yield
    except (OSError, ValueError) as error:
        raise StreamsvcError(f"cannot use the Dask scheduler at {scheduler}: {error}") from error


def dask_client(scheduler: str, **options: Any) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise StreamsvcError("--scheduler needs Dask: install streamsvc with the extra 'cluster'") from error
    return Client(scheduler, set_as_default=False, **options)
