import numpy as np
import pytest

import cslsm


def test_simulate_feeds_the_other_docks_and_exports_its_masks(
    open_dock, viewer, finish, tmp_path, truth
):
    main, dock = open_dock("Reconstruct"), open_dock("Simulate")
    dock.ratio.value, dock.cell.value, dock.photons.value, dock.seed.value = 6, 2, 500, 3
    assert "Trimmed from 20 to 18" in dock.summary.text()
    finish(dock, dock.simulate_button)
    masks = cslsm.random_masks(6, (48, 56), seed=3, cell=2)
    np.testing.assert_array_equal(
        viewer.layers["R6 shots"].data, cslsm.simulate(truth[:18], masks, photons=500, seed=3)
    )
    assert main.inputs.summary.text() == "3 shots × 6 masks → 18 slices"
    assert main.settings().voxel_size == pytest.approx((1.4, 0.5, 0.5))
    dock.export_masks(tmp_path)
    np.testing.assert_array_equal(np.asarray(cslsm.read_stack(tmp_path)) > 0, masks)


def test_the_study_plots_quality_against_the_ratio(open_dock, finish, tmp_path):
    dock = open_dock("Simulate")
    dock.study.ratios.value = "2, ten"
    assert not dock.study.run_button.enabled
    dock.study.ratios.value = "2, 10"
    finish(dock, dock.study.run_button)
    curves = [curve.getData() for curve in dock.study.plots["psnr"].listDataItems()]
    assert [(list(x), y[0] > y[1]) for x, y in curves] == [([2, 10], True)] * 2
    dock.study.export(tmp_path / "a.png", False)
    finish(dock)
    assert (tmp_path / "a.png").exists()
