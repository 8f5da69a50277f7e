import csv
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile

import cslsm
from cslsm.cli.app import main
from cslsm.specimens import samples

RELEASED_COLUMNS = "denoiser model psnr ssim seconds iterations weights data_residual".split()  # noqa: SIM905


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, truth):
    """Runs commands in a folder that holds a simulated acquisition."""
    monkeypatch.chdir(tmp_path)
    spacing = {"axes": "ZYX", "spacing": 1.4, "unit": "um"}
    tifffile.imwrite(
        "volume.tif",
        np.concatenate([truth, truth[:2]]),
        imagej=True,
        resolution=(2, 2),
        metadata=spacing,
    )

    def run(line, status=0):
        found = main(shlex.split(line))
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    assert "Trimmed from 22 to 20" in run("simulate volume.tif --ratio 5 -o .")
    return run


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_reconstruct_equals_python_and_its_output_repeats_the_run(run, shots, masks):
    printed = run(
        "reconstruct shots.tif masks.tif -o a.ome.tif --denoiser tv --lam 0.002 --truth truth.tif"
    )
    assert "4 shots × 5 masks → 20 slices" in printed
    assert "PSNR" in printed
    saved = cslsm.read_stack("a.ome.tif")
    np.testing.assert_array_equal(
        saved, cslsm.reconstruct(shots, masks, denoiser="tv", lam=0.002).volume
    )
    assert (saved.z_step, *saved.pixel_size) == pytest.approx((1.4, 0.5, 0.5))
    run("reconstruct shots.tif masks.tif -o again.npy --settings a.ome.tif")
    np.testing.assert_array_equal(np.load("again.npy"), saved)


def test_a_results_settings_adapt_to_another_denoiser_and_warn_on_other_data(run, shots):
    run("reconstruct shots.tif masks.tif -o a.tif --denoiser tv")
    np.save("bright.npy", 1000 * shots)
    assert "intensity scale" in run(
        "reconstruct bright.npy masks.tif -o b.tif --settings a.tif --denoiser tikhonov"
    )
    assert cslsm.load_settings("b.tif").parameters == cslsm.Settings(denoiser="tikhonov").parameters


def test_the_microscope_flags_correct_simulated_faults(run):
    run("simulate volume.tif -o faulty --dark 0.2 --mask-shift 1 -2 --rolling-shutter top-down")
    np.save("dark.npy", np.full((48, 56), 0.2))
    assert "Warning: The masks do not explain" in run(
        "reconstruct faulty/shots.tif masks.tif -o a.tif --denoiser tv"
    )
    for dark in ("auto", "0.2", "dark.npy"):
        printed = run(
            f"reconstruct faulty/shots.tif masks.tif -o b.tif --overwrite --denoiser tv "
            f"--dark {dark} --align --rolling-shutter top-down"
        )
        assert "Warning" not in printed
        truth = cslsm.read_stack("truth.tif")
        assert (
            cslsm.psnr(truth, cslsm.read_stack("b.tif"))
            > cslsm.psnr(truth, cslsm.read_stack("a.tif")) + 5
        )


@pytest.mark.parametrize("output", ["a.ome.zarr", "a.ome.tif", "a.tif", "a.npy"])
def test_a_long_stack_becomes_a_recording_in_any_format(run, shots, masks, output):
    np.save("long.npy", np.concatenate([shots, shots, shots, shots[:1]]))
    printed = run(
        f"reconstruct long.npy masks.tif -o {output} --denoiser tv --scale 1 "
        "--shots-per-volume 4 --bidirectional --times 1:"
    )
    assert "last volume is incomplete" in printed
    single = cslsm.reconstruct(shots, masks, denoiser="tv", scale=1).volume
    np.testing.assert_array_equal(cslsm.read_stack(output), [single[::-1], single])
    assert not list(Path().glob("*partial*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("none.tif masks.tif -o a.tif", "none.tif does not exist"),
        ("cut.tif masks.tif -o a.tif", "cut short"),
        ("masks.tif shots.tif -o a.tif", "swapped"),
        ("shots.tif masks.tif -o a.tif --rho 0", "positive"),
        ("shots.tif masks.tif -o a.jpg", "must end in"),
        ("shots.tif masks.tif -o truth.tif", "already exists"),
        ("shots.tif masks.tif -o ./shots.tif --overwrite", "would replace the input"),
        ("shots.tif masks.tif -o shots.tif/a.tif", "not a writable folder"),
        ("shots.tif masks.tif -o a.tif --denoiser math:hypot", "raised by the denoiser"),
        ("shots.tif masks.tif -o a.tif --denoiser drunet --preset paper", "drunet_gray.pth"),
        ("shots.tif masks.tif -o a.zarr --shots-per-volume 2 --times 1:9", "0:2"),
        ("shots.tif masks.tif -o a.tif --dark none.tif", "none.tif does not exist"),
    ],
)
def test_bad_input_ends_in_one_message_and_no_output(run, arguments, message):
    Path("cut.tif").write_bytes(Path("shots.tif").read_bytes()[:9000])
    before = sorted(Path().iterdir())
    printed = run(f"reconstruct {arguments}", status=1)
    assert message in printed
    assert printed.count("Error: ") in (1, 2)  # a foreign error keeps its type's name
    assert "Traceback" not in printed
    assert sorted(Path().iterdir()) == before


def test_compare_writes_volumes_a_figure_and_true_metrics(run, truth):
    run("compare shots.tif masks.tif --truth truth.tif --denoisers tikhonov,tv -o out")
    rows = table("out/metrics.csv")
    assert list(rows[0])[:12] == [*RELEASED_COLUMNS, "name", "rho", "lam", "gamma"]
    assert len(rows) == 4
    for row in rows:
        volume = tifffile.imread(f"out/{row['denoiser']}_{row['model'][:5]}.ome.tif")
        saved = cslsm.load_settings(f"out/{row['denoiser']}_{row['model'][:5]}.ome.tif")
        assert tuple(float(row[key]) for key in ("rho", "lam", "gamma")) == saved.parameters
        assert [float(row["psnr"]), float(row["ssim"])] == pytest.approx(
            [cslsm.psnr(truth, volume), cslsm.ssim(truth, volume)]
        )
    assert Path("out/comparison.png").read_bytes().startswith(b"\x89PNG")
    printed = run("compare shots.tif masks.tif --denoisers tv,math:hypot -o blind", status=1)
    assert "ranked by the held-out score" in printed
    assert "residual" not in printed
    assert [row["psnr"] for row in table("blind/metrics.csv")] == ["", ""]


def test_compare_takes_a_files_parameters_for_its_denoiser_and_flags_for_all(run):
    Path("tv.toml").write_text('denoiser = "tv"\nrho = 0.5\nmax_iter = 9')
    flags = "--settings tv.toml --max-iter 2 --denoisers tv,tikhonov --models axial"
    run(f"compare shots.tif masks.tif {flags} -o out")
    tv, other = (cslsm.load_settings(f"out/{name}_axial.ome.tif") for name in ("tv", "tikhonov"))
    assert (tv.rho, other.rho) == (0.5, cslsm.Settings(denoiser="tikhonov").resolved().rho)
    assert tv.max_iter == other.max_iter == 2


def test_a_truth_in_other_units_scores_the_same_with_a_warning(run, truth):
    np.save("bright.npy", 255 * truth)
    line = "reconstruct shots.tif masks.tif -o a.npy --denoiser tv --overwrite --truth"
    plain = run(f"{line} truth.tif")
    with warnings.catch_warnings(action="always"):
        fitted = run(f"{line} bright.npy")
    assert "fitted gain of 0.003922" in fitted
    assert re.findall(r"PSNR \S+", fitted) == re.findall(r"PSNR \S+", plain) != []
    assert "theorem" not in plain


def test_study_shows_quality_falling_with_the_ratio(run):
    run("study volume.tif --ratios 2,5,10 --denoisers tv --models axial -o out")
    rows = table("out/study.csv")
    assert list(rows[0])[:9] == [*RELEASED_COLUMNS, "ratio"]
    assert [row["ratio"] for row in rows] == ["2", "5", "10"]
    assert float(rows[0]["psnr"]) > float(rows[1]["psnr"]) > float(rows[2]["psnr"])
    assert Path("out/study.png").exists()


def test_tune_writes_settings_that_reconstruct_loads(run, shots, masks, truth):
    run("tune shots.tif masks.tif --denoiser tv --truth truth.tif --trials 4 -o best.toml")
    assert (
        cslsm.load_settings("best.toml")
        == cslsm.tune(shots, masks, denoiser="tv", truth=truth, trials=4).settings
    )
    run("reconstruct shots.tif masks.tif --settings best.toml -o a.npy")


def test_without_a_display_the_demo_writes_files_and_view_explains(
    run, monkeypatch, shots, masks, truth
):
    monkeypatch.setattr("sys.platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(samples, "heart", lambda: samples.Sample(shots, masks, truth, (1.4, 1, 1)))
    run("demo")
    tv, volumetric = table("cslsm-demo/metrics.csv")
    assert float(volumetric["psnr"]) > float(tv["psnr"])
    assert "no display" in run("view shots.tif masks.tif", status=1)


@pytest.mark.usefixtures("published")
def test_weights_lists_what_is_here(run):
    printed = run("weights ffdnet")
    assert "drunet_gray.pth is not here" in printed
    assert "ffdnet_gray.pth is not here" not in printed


def test_a_microscope_is_calibrated_once_and_serves_another_recording(run, truth):
    masks = np.asarray(cslsm.read_stack("masks.tif"))
    moved = np.roll(masks, (2, 3, -2), (0, 1, 2))
    np.save("first.npy", cslsm.simulate(truth, moved))
    np.save("later.npy", later := cslsm.simulate(truth[::-1, ::-1], moved))
    assert "order" in run("calibrate first.npy masks.tif -o calibration.toml")
    assert Path("calibration.png").read_bytes().startswith(b"\x89PNG")
    run("reconstruct later.npy masks.tif --settings calibration.toml --denoiser tv -o a.tif")
    assert (
        cslsm.load_settings("a.tif").calibration
        == cslsm.load_settings("calibration.toml").calibration
    )
    ideal, inside = cslsm.reconstruct(later, moved, denoiser="tv").volume, np.s_[:, 8:-8, 8:-8]
    assert cslsm.psnr(ideal[inside], tifffile.imread("a.tif")[inside]) > 40
