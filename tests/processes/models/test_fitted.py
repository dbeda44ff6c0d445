import json

import pytest

import torchlattice as tl
from tests.processes.histories import dated, normals
from torchlattice.processes.choice.contest import MODELS
from torchlattice.processes.models.fitted import FittedModel

HISTORY = dated({"x": 50 + normals(60)}, "ME")


@pytest.mark.parametrize("model", MODELS.values())
def test_each_offers_what_the_base_declares(model):
    fitted = model.fit(HISTORY)
    assert all(hasattr(fitted, name) for name in FittedModel.__annotations__)
    assert json.loads(json.dumps(fitted.summary))["fit"]["rows"] == 60
    assert fitted.dates(1)[0] == HISTORY.index[-1].date().isoformat()


def test_being_chosen_dates_the_lattices_of_that_model_alone():
    history = HISTORY[-30:]  # too short for a backtest
    chosen = tl.choose_model(history)
    assert isinstance(chosen, tl.ArimaGarch)
    assert list(tl.build(chosen, 1, 4).dates) == chosen.dates(1)
    assert tl.build(tl.ArimaGarch.fit(history), 1, 4).dates is None
