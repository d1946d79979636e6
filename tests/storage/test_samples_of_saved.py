"""Samples of the files that `predictor.save` writes."""

import pandas as pd
import pytest

from torch_p2e import load_predictor

from ..samples import cases
from .test_samples import FORMATS, assert_gives_its_sets, read

pytestmark = pytest.mark.parametrize("folder", FORMATS[4:], ids=lambda folder: folder.name)


@pytest.mark.parametrize("name", cases.SAVED_ARCHITECTURES)
def test_a_saved_predictor_gives_its_sets(folder, name):
    predictor = load_predictor(folder / "saved" / f"{name}.pt", cases.SAVED_ARCHITECTURES[name])
    assert_gives_its_sets(predictor, read(folder / "saved.pt")[name])
    assert predictor.audit.checks["loading"].status == "passed"


def test_it_knows_its_columns_and_classes(folder):
    predictor = load_predictor(folder / "saved" / "names.pt", cases.SAVED_ARCHITECTURES["names"])
    assert predictor.classes == ["no", "yes"]
    with pytest.raises(ValueError, match="lacks b"):
        predictor(pd.DataFrame({"a": [1.0], "c": [2.0]}))
