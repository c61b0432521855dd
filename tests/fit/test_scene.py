import weakref
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest


def test_what_is_derived_follows_the_model_and_is_kept_while_that_stands(scatter):
    scene = scatter().scene()
    cores, residual = scene.cores, scene.residual
    brighter = scene.having(replace(scene.model, sky=scene.model.sky + 1))
    assert brighter.cores is cores
    np.testing.assert_allclose((residual - brighter.filtered_residual)[:, *scene.data.box], 1, atol=1e-3)
    assert not scene.having(scene.model.sources[np.arange(0)]).cores.any()
    np.testing.assert_array_equal(scene.residual, residual)
    with pytest.raises(FrozenInstanceError):
        scene.model.sky = 0


def test_an_earlier_scene_holds_no_image_that_a_later_one_has_replaced(scatter):
    scene = scatter().scene()
    before, stale = scene.residual.copy(), weakref.ref(scene.residual)
    assert (scene.having(replace(scene.model, sky=scene.model.sky + 1)).residual != before).any()
    assert stale() is None
    np.testing.assert_array_equal(scene.residual, before)
