"""A new kind of source needs no change to the solver or the driver."""

import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_toy_kind_is_fitted_drawn_and_measured():
    found = json.loads(subprocess.check_output([sys.executable, Path(__file__).with_name("toy_kind.py")]))
    assert found["is_toy"] == [True]
    assert found["place"] == pytest.approx([40.3, 39.6], abs=0.01)
    assert (found["sigma"], found["share"]) == pytest.approx((2.5, 0.3), rel=0.02)
    assert found["flux"] == pytest.approx([20_000, 3000], rel=0.01)
    assert found["radius"] == pytest.approx([2.05, 0], rel=0.03)
