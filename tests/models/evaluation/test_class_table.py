from typing import get_args

import numpy as np
import pytest

from streamsvc_models.conditions import Conditions, ModelName
from streamsvc_models.evaluation.class_table import MODELS, model_of
from streamsvc_models.evaluation.trace import drive, trip_steps
from streamsvc_models.fleet.catalogue import named_class


@pytest.mark.parametrize("name", get_args(ModelName))
def test_each_model_that_can_be_chosen_takes_vehicle_files_and_leaves_other_classes_alone(name):
    conditions = Conditions(model=name)
    assert model_of(named_class("car-petrol-euro4"), conditions) is MODELS[name]
    assert model_of(named_class("no-engine"), conditions) is MODELS["unmodelled"]


@pytest.mark.parametrize(("name", "rate"), [("no-engine", 0), ("no-data", np.nan)])
def test_unmodelled_traffic_has_one_rate_for_every_quantity(name, rate):
    conditions = Conditions(extra="all", ambient_c=0)
    rates = drive(named_class(name), trip_steps([0, 1, 2], [5, 40, 0]), conditions).rates
    np.testing.assert_array_equal(rates, np.full(rates.shape, rate))
