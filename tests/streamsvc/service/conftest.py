import pytest

from tests.streamsvc.service.harness import Desk


@pytest.fixture
def open_desk(tmp_path):
    desks = []

    def opened(**settings):
        desks.append(Desk(tmp_path / str(len(desks)), **settings))
        return desks[-1]

    yield opened
    for desk in desks:
        desk.processor.store.close()


@pytest.fixture
def desk(open_desk):
    return open_desk()
