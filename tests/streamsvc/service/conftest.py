import pytest

from tests.streamsvc.service.harness import Desk
from tests.streamsvc.service.simulation import fake_clock


@pytest.fixture
def clock():
    with fake_clock() as clock:
        yield clock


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
