import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.unwise import InfoFlag, UnwiseFlag


@pytest.mark.parametrize("convert", [Table, lambda columns: Table(columns).to_pandas()])
def test_flags_by_name_and_the_clean_sample(convert):
    good = {"flux": 50.0, "dflux_total": 1.0, "qf": 1.0, "fracflux": 1.0, "flags_unwise": 0, "flags_info": 0}
    changes = [
        {},
        {"flags_info_w1": int(InfoFlag.NEBULOSITY | InfoFlag.SHARP_ONLY)},
        {"flags_unwise_w2": int(UnwiseFlag.GHOST), "flags_info_w2": int(InfoFlag.COSMIC_RAY)},
        {"flux_w2": 4.0},
        {"flux_w1": np.nan},
        {"qf_w1": 0.8},
        {"fracflux_w1": 0.4},
        {"primary": False},
    ]
    clean = {f"{name}_{band}": value for name, value in good.items() for band in ("w1", "w2")} | {
        "primary": True
    }
    table = convert([clean | change for change in changes])
    assert np.flatnonzero(flows.is_clean(table)).tolist() == [0, 1]
    assert np.flatnonzero(flows.is_clean(table, "w1")).tolist() == [0, 1, 2, 3]
    assert flows.flag_names(table)[:3].tolist() == ["", "NEBULOSITY|SHARP_ONLY", "GHOST|COSMIC_RAY"]
    assert np.flatnonzero(flows.has_flag(table, "ghost")).tolist() == [2]
    assert not flows.has_flag(table, UnwiseFlag.GHOST, "w1").any()
    with pytest.raises(InputError, match="did you mean GHOST"):
        flows.has_flag(table, "ghosts")


def test_a_missing_mask_is_refused_for_a_tiles_rows_but_not_for_priors_from_a_tile():
    rows = pa.table({"unwise_objid": ["1497p015w1w2o0000003"], "flags_info_g": [0]})
    assert flows.is_unmasked(rows).tolist() == [True]
    with pytest.raises(InputError, match="no column flags_unwise_g"):
        flows.is_unmasked(rows.append_column("primary", [[True]]))
