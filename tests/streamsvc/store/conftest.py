from tests.streamsvc.store.stores import filled  # noqa: F401
