"""What a person adjusts by, against faults of known size."""

import numpy as np
import pytest
from imperfect import Imperfect
from instruments import typed
from microscope import camera
from scipy import ndimage

import cslsm
from cslsm.calibration.acquisition import Acquisition
from cslsm.calibration.readout import readout_of

RIG = Imperfect(start=21.4)
MASKS = cslsm.random_masks(15, (96, 96)).astype("f4")
SPECIMENS = {
    "heart": lambda: cslsm.heart_phantom((20, 96, 96)),
    "noise": lambda: np.random.default_rng(1).random((20, 96, 96), "f4"),
}


@pytest.fixture(scope="module", params=SPECIMENS)
def light(request):
    specimen = SPECIMENS[request.param]()
    return RIG.record(lambda _: specimen, MASKS, 12)


def measured(shots, masks=MASKS, **options):
    settings = cslsm.Settings(**typed(RIG) | options)
    readout = readout_of(Acquisition.of(shots, masks, settings), masks)
    return readout, {each.code for each in readout.verdicts if each.is_warning}


@pytest.mark.parametrize(("blur", "align"), [(0, False), (0.4, False), (1, False), (0.7, True)])
def test_the_blur_is_measured_on_any_texture_even_if_registration_allows_for_it(light, blur, align):
    shots = camera(ndimage.gaussian_filter(light, (0, blur, blur)))
    readout, faults = measured(shots, MASKS[:, ::-1] if align else MASKS, align=align)
    assert readout.mask_blur == pytest.approx(blur, abs=0.1)
    assert ("mask-blur" in faults, "mask-fit" in faults) == (blur > 0, False)


def test_the_map_shows_a_tilted_dmd(light):
    soft = ndimage.gaussian_filter(light, (0, 0.7, 0.7))
    blurs = measured(camera(np.where(np.arange(96) < 48, light, soft)))[0].blur_map
    assert blurs[1, 0] < 0.4 < 0.55 < blurs[1, -1]


def test_too_little_light_too_much_and_the_wrong_masks_are_named(light):
    assert "signal" in measured(camera(light, photons=15))[1]
    shots = camera(light, photons=4000 / np.quantile(light, 0.95)).clip(0, 4095)
    readout, faults = measured(shots)
    assert (readout.saturated, faults) == (pytest.approx(0.05, abs=0.02), {"saturation"})
    assert "mask-fit" in measured(camera(light), np.roll(MASKS, 5, axis=2))[1]
