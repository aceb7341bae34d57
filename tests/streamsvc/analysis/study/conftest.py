import shutil

import pytest

from tests import needs, towns
from tests.streamsvc.analysis.study.studies import FLEET


@pytest.fixture(scope="session")
def generated_town(tmp_path_factory):
    needs.sumo_folder()
    folder = towns.generate(tmp_path_factory.mktemp("town"), 150)
    (folder / "fleet.toml").write_text(FLEET)
    return folder


@pytest.fixture
def town(generated_town, tmp_path):
    return shutil.copytree(generated_town, tmp_path / "a town")
