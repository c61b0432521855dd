import numpy as np
import pytest
from astropy.io import fits

from crowdsource_core import limits
from crowdsource_core.errors import InputError
from crowdsource_core.imaging import fit_files


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": "1000000"}),
        ("0::/slurm/job_7/step", {"slurm/job_7/memory.max": "1000000", "slurm/job_7/step/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "1000000", "cpu/memory.max": "1"}),
    ],
)
def test_the_check_on_memory_obeys_cgroups(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    fits.writeto(tmp_path / "a.fits", np.zeros((200, 200)))
    with pytest.raises(InputError, match=r"a.fits: too large .* may use 0.001\)"):
        fit_files(tmp_path / "a.fits")
