import functools
import signal

import numpy as np
import pytest

from crowdsource_core.fit.kernels.interpolation import locate
from flows.cli import main, tile


def run(handler, monkeypatch):
    monkeypatch.setattr(tile, "tile", functools.wraps(tile.tile)(handler))
    return main(["tile", "--coadds", "nowhere", "--out", "rows.fits"])


def test_ctrl_c_within_a_kernel_is_one_line(monkeypatch, capsys):
    places = np.zeros(10**6)

    def interrupted(args):
        locate(places, places, 8)  # it returns several arrays, which is where numba loses the interrupt
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
        while True:
            locate(places, places, 8)

    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        assert run(interrupted, monkeypatch) == 130
    finally:
        signal.signal(signal.SIGVTALRM, before)
    assert capsys.readouterr().err == "crowdsource: interrupted; what was finished is kept\n"


def test_another_system_error_is_not_hidden(monkeypatch):
    def broken(args):
        raise SystemError("another cause")

    with pytest.raises(SystemError, match="another cause"):
        run(broken, monkeypatch)
