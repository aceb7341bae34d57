"""Drivers cannot import the models, so these tests tie the catalogue of columns to them."""

import runpy
from pathlib import Path

import pytest

from streamsvc_drivers.columns import COLUMNS, CONVERSIONS, MEASURED_POLLUTANTS
from streamsvc_models import quantities
from streamsvc_models.runtime.records import MEASURED


def test_the_measured_pollutants_are_those_of_the_registry():
    assert ("fuel", *MEASURED_POLLUTANTS) == quantities.MEASURED_SPECIES
    assert {f"{species}_g_s" for species in quantities.MEASURED_SPECIES} <= COLUMNS.keys()


@pytest.mark.parametrize("name", ["time_s", "speed_m_s", *MEASURED])
def test_each_column_that_the_models_read_has_a_range(name):
    assert -1e12 < COLUMNS[name].lowest < COLUMNS[name].highest < 1e12


def test_each_numeric_column_is_read_under_its_own_name_unconverted():
    for name in (name for name, column in COLUMNS.items() if not column.is_text):
        assert CONVERSIONS[name] == (name, COLUMNS[name].unit, COLUMNS[name].unit)


def test_the_page_of_columns_is_current():
    script = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_columns.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "run docs/make_columns.py"
