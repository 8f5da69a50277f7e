import dataclasses
import html.parser
import math

import numpy as np
import pytest

import cslsm
from cslsm.analysis.assessment import measure as assessment
from cslsm.analysis.assessment.blobs import Blob
from cslsm.analysis.assessment.injection import SignalInjector
from cslsm.analysis.assessment.measure import inject_typical
from cslsm.analysis.held_out import held_out_score
from cslsm.analysis.regions import representative_regions
from cslsm.calibration.acquisition import measure_volume
from cslsm.cli.app import main

NOISE = {"photons": 200, "read_noise": 2}
QUICK = {"denoiser": "tv", "max_iter": 15}


def gaussian(shape, centre, sigma):
    return np.exp(-np.sum((np.indices(shape).T - centre).T ** 2, axis=0) / (2 * sigma**2))


@pytest.fixture(scope="module")
def found(truth, masks):
    shots = cslsm.simulate(truth, masks, **NOISE)
    return cslsm.assess(shots, masks, voxel_size=(2, 0.5, 0.5), **QUICK)


@pytest.mark.parametrize(
    "instrument", [{}, {"dark": 0.2, "rolling_shutter": "top-down"}, {"reverse_masks": True}]
)
def test_a_probe_is_recovered_like_a_blob_in_the_specimen_itself(truth, masks, instrument):
    settings = cslsm.Settings(scale=1, tol=0, **QUICK, **instrument)
    shots = cslsm.simulate(truth, masks, **instrument)
    injector = SignalInjector(measure_volume(shots, masks, settings), settings, lambda: None)
    baseline = cslsm.reconstruct(shots, masks, settings).volume
    for centre, sigma, peak in (((7, 12, 14), 1, 0.5), ((11, 30, 40), 2.5, 0.1)):
        with_blob = truth + peak * gaussian(truth.shape, centre, sigma)
        result = cslsm.reconstruct(cslsm.simulate(with_blob, masks, **instrument), masks, settings)
        (recovery,) = injector.inject([Blob(centre, (sigma,) * 3, peak)]).recoveries
        assert recovery.peak_recovery == pytest.approx(
            (result.volume - baseline)[centre] / peak, abs=0.02
        )


@pytest.mark.parametrize("ratio", [5, 15])
def test_peak_recovery_matches_that_of_the_specimens_own_nuclei(ratio):
    rng, shape = np.random.default_rng(0), (30, 64, 64)
    centres = [(rng.integers(6, 24), y, x) for y in range(8, 64, 16) for x in range(8, 64, 16)]
    truth = sum(gaussian(shape, centre, 1.8) for centre in centres)
    masks = cslsm.random_masks(ratio, shape[1:])
    shots = cslsm.simulate(truth, masks, **NOISE)
    peaks = cslsm.reconstruct(shots, masks, **QUICK).volume[*np.transpose(centres)]
    assert cslsm.assess(shots, masks, **QUICK).peak_recovery == pytest.approx(
        np.median(peaks), abs=0.1
    )


def test_all_settings_get_the_same_probes(shots, masks, monkeypatch):
    monkeypatch.setattr(assessment, "SIGMAS", (2.0,))
    monkeypatch.setattr(assessment, "_MAX_ROUNDS", 1)
    data = shots[:1, :32, :32], masks[:, :32, :32]
    first, second = (cslsm.assess(*data, denoiser=name).crops[0] for name in ("volumetric", "tv"))
    np.testing.assert_array_equal(first.injections[2.0].injected, second.injections[2.0].injected)


def test_peak_recovery_falls_with_strong_regularisation(truth, masks):
    shots = cslsm.simulate(truth, masks, **NOISE)
    peak_recovery = []
    for lam in (0.002, 0.5):
        settings = cslsm.Settings(**QUICK, lam=lam)
        injector = SignalInjector(measure_volume(shots, masks, settings), settings, lambda: None)
        peak_recovery.append(inject_typical([injector], settings, np.random.default_rng(0))[1])
    assert 0 <= peak_recovery[1] < peak_recovery[0] - 0.2


def test_the_held_out_score_ranks_settings_as_the_psnr_does(truth, masks):
    shots = cslsm.simulate(truth, masks, **NOISE)
    parts, psnrs, scores = [measure_volume(shots, masks, cslsm.Settings())], [], []
    for changes in ({"denoiser": "tikhonov"}, {"denoiser": "tv", "lam": 0.1}, QUICK, {}):
        settings = cslsm.Settings(**changes)
        psnrs.append(cslsm.psnr(truth, cslsm.reconstruct(shots, masks, settings).volume))
        scores.append(held_out_score(parts, settings, 0, lambda: None)[0])
    np.testing.assert_array_equal(np.argsort(scores), np.argsort(psnrs))


def test_larger_probes_have_a_higher_peak_recovery(found):
    peak_recovery = np.reshape([probe.peak_recovery for probe in found.probes], (3, 4))
    assert np.all(np.diff(peak_recovery[:, -1]) > 0)
    assert peak_recovery[2].mean() > peak_recovery[0].mean() + 0.2
    assert 0 < found.axial_crosstalk < 0.6
    assert found.axial_blur >= 2 > found.lateral_blur >= 0.5
    assert found.detection_limit in [probe.brightness for probe in found.probes]
    assert f"{found.peak_recovery:.0%}" in found.summary()
    assert "µm" in found.summary()


@pytest.mark.parametrize(
    ("alias", "name"),
    [
        ("kept", "peak_recovery"),
        ("resolution_across", "lateral_blur"),
        ("resolution_along", "axial_blur"),
        ("misplaced", "axial_crosstalk"),
        ("faintest", "detection_limit"),
    ],
)
def test_the_released_names_of_an_assessment_still_work(found, alias, name):
    assert getattr(dataclasses.replace(found, **{name: -7.0}), alias) == -7.0


def test_the_released_name_of_a_probes_peak_recovery_still_works(found):
    assert [probe.kept for probe in found.probes] == [probe.peak_recovery for probe in found.probes]


def test_the_summary_and_the_fields_use_the_same_terms(found):
    terms = [sentence.split(":")[0] for sentence in found.sentences()]
    assert terms == ["Peak recovery", "Added blur", "Axial crosstalk", "Detection limit"]


def test_a_seed_repeats_it_and_a_time_point_is_assessed_as_a_volume(found, truth, masks):
    movie = np.array([cslsm.simulate(truth, masks, **NOISE)] * 2)
    again = cslsm.assess(movie, masks, found.settings, time=1)
    assert (again.score, again.peak_recovery) == pytest.approx(
        (found.score, found.peak_recovery), abs=0.05
    )
    with pytest.raises(cslsm.InputError, match="from 0 to 1"):
        cslsm.assess(movie, masks, time=2, **QUICK)


def test_the_summary_says_that_static_neighbours_help(truth, masks):
    movie = cslsm.simulate(np.array([truth] * 3), masks, photons=30, read_noise=2)
    assert "volumes help" in cslsm.assess(movie, masks, time=1, temporal=1, **QUICK).summary()


def test_an_empty_specimen_raises_nothing(masks):
    found = cslsm.assess(np.zeros((2, *masks.shape[1:])), masks, **QUICK)
    assert math.isfinite(found.score)
    assert found.summary()


def test_a_large_volume_is_assessed_on_crops_that_hold_specimen(truth):
    volume, masks = np.zeros((40, 400, 400), np.float32), cslsm.random_masks(5, (400, 400))
    volume[10:30, 208:400, 16:240] = np.tile(truth, (1, 4, 4))
    regions = representative_regions(
        measure_volume(cslsm.simulate(volume, masks), masks, cslsm.Settings())
    )
    assert sum(volume[region].size for region in regions) < volume.size / 5
    assert all(volume[region].max() > 0.3 for region in regions)


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_file_names_stay_text(tmp_path, shots, masks, capsys):
    name, report = tmp_path / "a&lt;b {{7}}.npy", tmp_path / "report.html"
    np.save(name, shots + 0.1)
    np.save(tmp_path / "masks.npy", masks)
    line = ["assess", name, tmp_path / "masks.npy", "-o", report, "--denoiser", "tikhonov"]
    assert main(list(map(str, line))) == 0
    page = Page(report.read_text("utf-8"))
    assert name.name in page.text
    assert "dark level" in page.text
    assert "script" not in page.tags
    assert len(page.links) >= 3
    assert all(link.startswith("data:") for link in page.links)
    assert main(list(map(str, line))) == 1
    assert "exists" in capsys.readouterr().err
