"""`cslsm batch` and `cslsm methods`."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from imperfect import Imperfect
from instruments import record

import cslsm
from cslsm.analysis.experiment.groups import groups_of
from cslsm.cli.app import main
from cslsm.timelapse import tasks

MASKS = cslsm.random_masks(5, (24, 24))
BEATS = {"control/fish1.tif": 8, "control/fish2.tif": 10, "=drug $a$/fish1.tif": 14}
QUICK = "--denoiser", "tv", "--max-iter", "2", "--dark", "100"
TIMED = "--beats", "--volume-rate", "20"


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fish")
    tifffile.imwrite(folder / "masks.tif", MASKS.astype("u1"))
    for name, beat in BEATS.items():
        poses = [cslsm.heart_phantom((10, 24, 24), phase=step / beat) for step in range(beat)]
        shots = cslsm.simulate(4 * poses, MASKS, photons=400, read_noise=2)
        (folder / name).parent.mkdir(exist_ok=True)
        counts = (400 * shots + 100).round().astype("u2")
        tifffile.imwrite(folder / name, counts, imagej=True, metadata={"axes": "TZYX"})
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(originals, tmp_path, monkeypatch):
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def batch(*arguments, output="out"):
    return main(["batch", *arguments, "--masks", "masks.tif", "-o", output])


def table(folder="out"):
    with Path(folder, "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_each_fish_has_its_row_and_one_that_fails_stops_no_other():
    Path("control/broken.tif").write_bytes(b"II*\0")
    still = np.repeat(tifffile.imread("control/fish1.tif")[:1], 30, axis=0)
    still = np.random.default_rng(0).poisson(still - 90).astype("u2") + 90
    tifffile.imwrite("control/still.tif", still, imagej=True, metadata={"axes": "TZYX"})
    assert batch("control/*.tif", "=drug $a$/fish1.tif", *TIMED, *QUICK, "--no-volumes") == 1
    broken, first, second, still, treated = table()
    assert (broken["status"], broken["beats_per_minute"]) == ("failed", "")
    assert "broken.tif" in broken["error"]
    assert (still["status"], still["beats_per_minute"]) == ("ok", "")
    assert "beat" in still["warnings"]
    for row, beat in zip((first, second, treated), BEATS.values(), strict=True):
        assert float(row["beats_per_minute"]) == pytest.approx(60 * 20 / beat, rel=0.02)
        assert float(row["volumes_per_beat"]) == pytest.approx(beat, rel=0.02)
        assert (row["beats"], row["irregular_beats"]) == ("3", "0")
        assert float(row["variability"]) < 0.03
    assert (first["group"], treated["group"]) == ("control", "'=drug $a$")
    assert Path("out/summary.png").exists()
    assert not list(Path("out").glob("*.zarr"))
    assert "ADMM" not in Path("out/methods.txt").read_text("utf-8").partition("\n")[0]


def test_a_stopped_run_resumes_takes_up_new_files_and_gives_the_same_table(monkeypatch, capsys):
    flags = *QUICK, "--times", "0:2"
    names = list(BEATS)
    assert batch(*names, *flags, output="whole") == 0
    solve, calls = tasks.solve_stream, []

    def stopping(*arguments):
        calls.append(arguments)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(tasks, "solve_stream", stopping)
    assert batch(*names[:2], *flags) == 130
    assert batch(*names, *flags) == 0
    assert len(calls) == 7  # six volumes, and the one that was stopped
    assert table() == table("whole")
    for name, row in zip(names, table(), strict=True):
        alone = cslsm.reconstruct(
            tifffile.imread(name)[1], MASKS, cslsm.load_settings(Path("out", row["result"]))
        )
        np.testing.assert_array_equal(cslsm.read_stack(Path("out", row["result"]))[1], alone.volume)
    methods = Path("out/methods.txt").read_text("utf-8")
    for words in ("3 recordings", "total variation", cslsm.__version__, "2607.01654", "2 iter"):
        assert words in methods
    capsys.readouterr()
    assert main(["methods", f"out/{row['result']}"]) == 0
    assert f"λ = {alone.settings.lam:.3g}," in capsys.readouterr().out


def test_other_settings_or_a_changed_file_replace_nothing_unless_that_is_asked(capsys):
    flags = "control/fish1.tif", *QUICK, "--times", "0:1"
    assert batch(*flags) == 0
    before = table()
    assert batch(*flags, "--lam", "0.1") == 1
    assert "other settings (lam)" in capsys.readouterr().err
    assert table() == before
    shutil.copy("control/fish2.tif", "control/fish1.tif")
    assert batch(*flags) == 1
    assert "already exists" in table()[0]["error"]
    assert batch(*flags, "--lam", "0.1", "--overwrite") == 0
    assert cslsm.load_settings("out/control_fish1.ome.zarr").lam == 0.1


def test_a_foreign_table_stays_and_names_that_collide_stay_apart():
    Path("out").mkdir()
    Path("out/summary.csv").write_text("mine")
    shutil.copytree("control", "day2/control")
    flags = "control/fish1.tif", "day2/control/fish1.tif", *QUICK, "--times", "0:1"
    assert (batch(*flags), Path("out/summary.csv").read_text()) == (1, "mine")
    assert batch(*flags, "--overwrite") == 0
    assert len({row["result"] for row in table()}) == 2


def test_each_recording_has_its_own_start_under_one_calibration():
    starts = 21.4, 5.2
    for number, start in enumerate(starts):
        found = record(Imperfect(start=start), "heart", sweeps=10)
        tifffile.imwrite(f"raw{number}.tif", found.shots)
    tifffile.imwrite("masks.tif", found.masks)
    assert main(["calibrate", "raw0.tif", "masks.tif", "-o", "rig.toml"]) == 0
    saved = cslsm.load_settings("rig.toml")
    cslsm.save_settings(saved.replace(auto=False), "window.toml")
    typed = saved.replace(auto=False, estimated=(), skip_slices=0, given=())
    cslsm.save_settings(typed.replace(given=()), "typed.toml")
    Path("typed.toml").write_text(Path("typed.toml").read_text().replace("skip_slices = 0\n", ""))
    for name in ("rig", "window", "typed"):
        assert batch("raw*.tif", "--settings", f"{name}.toml", "--no-volumes", output=name) == 0
        assert [float(row["skip_slices"]) for row in table(name)] == pytest.approx(starts, abs=0.5)
        assert [row["checks"] for row in table(name)] == ["passed"] * 2


@pytest.mark.parametrize(
    "data",
    [
        "file,group\nfish1.tif,µM\ncontrol/fish1.tif,wt\n".encode(),
        "\ufeffGroup;File;Age\r\nµM ;FISH1;3\r\nwt;control\\fish1.tif;3\r\n;;\r\n".encode(),
        "sep=;\nfile;group\nfish1;µM\n./control/fish1;wt".encode("cp1252"),
        'file\tgroup\n"fish1.tif"\tµM\ncontrol/fish1.tif\twt\n'.encode("utf-16"),
    ],
)
def test_a_table_of_groups_is_read_as_spreadsheets_save_it(data):
    Path("groups.csv").write_bytes(data)
    groups, findings = groups_of([Path(name).absolute() for name in BEATS], Path("groups.csv"))
    assert groups == ["wt", "control", "µM"]
    assert [each.text for each in findings] == [
        "groups.csv does not list fish2.tif, so the folder's name is the group."
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fish1,a", "needs a header"),
        ("file,group\nfish1,", "lacks its group"),
        ("file,group\na,1\nA,2", "two groups"),
    ],
)
def test_an_unclear_table_of_groups_is_refused(text, message, capsys):
    Path("groups.csv").write_text(text)
    assert batch(*BEATS, "--groups", "groups.csv") == 1
    assert message in capsys.readouterr().err
