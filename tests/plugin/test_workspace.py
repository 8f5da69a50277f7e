"""The workspace, with neither a window nor a viewer."""

import ast
import csv
import dataclasses
import re
import time
from pathlib import Path

import numpy as np
import pytest

import cslsm
from cslsm._findings import Finding
from cslsm.analysis.comparison import run as comparison
from cslsm.plugin.controls.wording import for_the_window
from cslsm.plugin.workspace.state.jobs import Job, Status
from cslsm.plugin.workspace.state.remedies import remedy_for
from cslsm.plugin.workspace.state.selection import InputStack
from cslsm.plugin.workspace.tasks import saving
from cslsm.solver.live import LiveSolver

SLICES = 20


def run(workspace):
    workspace.reconstruction.run()
    workspace.jobs.wait()
    return workspace.runs.current


def compare(workspace, *denoisers):
    workspace.comparison.choices.denoisers = list(denoisers)
    workspace.comparison.start()
    workspace.jobs.wait()
    return [entry.run.name for entry in workspace.comparison.entries]


@pytest.fixture
def held(workspace, gate):
    """In mid-run, held at the first slice of the second iteration."""
    workspace.method.edit(denoiser="threading:gate")
    workspace.reconstruction.run()
    gate.let(SLICES)
    workspace.jobs.deliver()
    return workspace


def test_a_run_is_the_solvers_volume_and_cannot_be_changed(workspace, tv):
    found = run(workspace)
    np.testing.assert_array_equal(found.volume, tv)
    assert found.settings.voxel_size == pytest.approx((1.4, 0.5, 0.5))
    assert "PSNR" in workspace.jobs.status.text
    assert "theorem" not in workspace.jobs.status.text
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.name = "another"
    with pytest.raises(ValueError, match="read-only"):
        found.volume[0] = 0


def test_live_goes_on_after_keep_and_leaves_what_was_kept(workspace, tv, shots, masks):
    run(workspace)
    workspace.reconstruction.keep()
    assert not workspace.runs.can_keep(workspace.runs.current)
    workspace.method.edit(lam=0.01)
    workspace.jobs.wait()
    expected = cslsm.reconstruct(shots, masks, denoiser="tv", lam=0.01).volume
    np.testing.assert_array_equal(workspace.runs.current.volume, expected)
    np.testing.assert_array_equal(workspace.runs.kept[0].volume, tv)
    assert not workspace.is_outdated(workspace.runs.current)

    workspace.reconstruction.live = False
    workspace.method.edit(lam=0.02)
    assert not workspace.jobs.busy
    assert workspace.is_outdated(workspace.runs.current)


def test_changes_in_mid_run_act_at_the_next_iteration_and_add_a_caveat(held, gate):
    for change in ({"rho": 0.5}, {"lam": 0.04}, {"gamma": 0.25}):
        held.method.edit(**change)
    gate.let(2 * SLICES)
    assert gate.sigmas[SLICES + 3] == gate.sigmas[3]
    assert gate.sigmas[2 * SLICES + 3] == pytest.approx(0.2)
    held.jobs.deliver()
    assert len(held.runs.current.history) == 3
    assert "settings changed during the run" in held.runs.current.describe()


def test_pause_stop_and_a_second_run_take_effect_within_a_slice(held, gate):
    job = held.jobs.job
    held.reconstruction.run()
    assert held.jobs.job is job
    held.jobs.toggle_pause()
    gate.permits.release(1)
    time.sleep(0.1)
    assert len(gate.sigmas) == SLICES + 1
    held.jobs.toggle_pause()
    gate.wait_for(SLICES + 2)
    held.reconstruction.stop()
    gate.permits.release(5)
    held.jobs.wait()
    assert (len(gate.sigmas), held.jobs.status.text) == (SLICES + 2, "Stopped.")


def test_the_settings_of_a_stopped_run_reproduce_it(held, gate, shots, masks):
    held.reconstruction.stop()
    gate.permits.release(10**3)
    held.jobs.wait()
    stopped = held.runs.current
    assert "unfinished at iteration 1" in stopped.describe()
    np.testing.assert_array_equal(
        stopped.volume, cslsm.reconstruct(shots, masks, stopped.settings).volume
    )


@pytest.mark.parametrize("visible", [True, False])
def test_other_data_in_mid_run_restarts_only_if_the_run_is_visible(held, gate, shots, visible):
    if not visible:
        held.reconstruction.hidden_by.add("a closed dock")
    held.inputs.pick(shots=InputStack("other", 2 * shots), truth=None)
    gate.permits.release(10**4)
    held.jobs.wait()
    found = held.runs.current
    assert (found.extent.origin[0], found.caveat) == ("other" if visible else "shots", "")
    assert held.is_outdated(found) != visible


def test_report_latest_keeps_only_the_newest_value():
    job = Job("any")
    job.report("first")
    for number in range(100):
        job.report_latest(Status(done=number))
    assert job.take_reports() == ["first", Status(done=99)]


def test_a_denoiser_that_throws_is_a_message(workspace):
    workspace.method.edit(denoiser="math:hypot")
    assert run(workspace) is None
    assert workspace.jobs.status.failed
    assert "raised by the denoiser math:hypot" in workspace.jobs.status.text


def test_invalid_inputs_are_reported_before_a_run(workspace, shots, masks, truth):
    inputs = workspace.inputs
    inputs.pick(truth=InputStack("short", truth[1:]))
    assert "The truth is 19×48×56" in str(inputs.problem)
    inputs.pick(shots=InputStack("a", masks), masks=InputStack("b", shots), truth=None)
    assert "swapped" in str(inputs.problem)
    inputs.pick(masks=InputStack("c", np.ones((5, 9, 9))))
    assert "masks are 9×9" in str(inputs.problem)
    assert workspace.ready(print) is None
    workspace.method.edit(rho=0)
    assert "positive" in workspace.jobs.status.text


def test_a_samples_microscope_stays_with_it_and_the_users_own_passes_on(workspace, shots):
    inputs = workspace.inputs
    inputs.edit_microscope(dark="100", voxel_size=(2, 1, 1))
    inputs.pick(shots=(sample := InputStack("sample", shots, microscope={"scan": "sine"})))
    inputs.edit_microscope(align=True)
    assert inputs.microscope == {"scan": "sine", "align": True}
    inputs.pick(shots=InputStack("next", shots))
    assert inputs.microscope == {"dark": "100"}
    inputs.pick(shots=sample)
    assert inputs.microscope == {"scan": "sine", "align": True}


def test_a_dark_level_is_reported_and_corrected(workspace, shots):
    workspace.inputs.pick(shots=InputStack("dark", shots + 0.3))
    run(workspace)
    assert "dark level" in " ".join(workspace.inputs.diagnostics.warnings)
    workspace.inputs.edit_microscope(dark="auto")
    workspace.jobs.wait()
    assert not workspace.inputs.diagnostics.warnings
    assert "dark level (camera offset) is about 0." in " ".join(map(str, workspace.inputs.findings))


def test_a_truth_in_other_units_is_fitted_with_a_warning(workspace, truth, tv):
    workspace.inputs.pick(truth=InputStack("bright", 255 * truth))
    compare(workspace, "tv")
    assert "fitted gain of 0.003922" in workspace.inputs.diagnostics.warnings[0]
    assert workspace.comparison.entries[1].outcome.psnr == pytest.approx(
        cslsm.psnr(truth, tv), 1e-4
    )


def test_a_file_cannot_name_an_untrusted_denoiser(workspace, tmp_path):
    cslsm.save_settings(cslsm.Settings(denoiser="antigravity:fly"), tmp_path / "a.toml")
    saving.load_settings(workspace, tmp_path / "a.toml")
    assert "name it yourself" in workspace.jobs.status.text
    assert workspace.settings().denoiser == "tv"


def test_auto_tune_ends_on_the_best_even_when_stopped(workspace, shots, masks, truth):
    reconstruction, jobs = workspace.reconstruction, workspace.jobs
    reconstruction.trials = 6
    reconstruction.tune()
    jobs.wait()
    best = cslsm.tune(shots, masks, denoiser="tv", truth=truth, trials=6).settings
    assert workspace.settings().parameters == best.parameters
    np.testing.assert_array_equal(
        workspace.runs.current.volume, cslsm.reconstruct(shots, masks, best).volume
    )

    reconstruction.live, reconstruction.trials = False, 1000
    workspace.method.edit(lam=(poor := best.lam / 300))
    jobs.status_changed.connect(lambda: jobs.status.done >= 6 and reconstruction.stop())
    reconstruction.tune()
    jobs.wait()
    assert workspace.settings().lam != poor
    assert "The best of" in reconstruction.tuning.summary()


def test_the_strip_tries_five_values_on_the_region_and_one_is_adopted(workspace, shots, masks):
    workspace.inputs.edit_region(shots=(1, 2), points=((9.6, 4.6), (29.4, 36.4)))
    workspace.method.edit(lam=0.001)
    workspace.strip.start("lam")
    workspace.jobs.wait()
    tiles = workspace.strip.tiles
    assert [tile.settings.lam for tile in tiles] == [0.0001, 0.0003, 0.001, 0.003, 0.01]
    assert tiles[3].caption.startswith("λ = 0.003\n")
    part = shots[1:3, 10:30, 5:37], masks[:, 10:30, 5:37]
    expected = cslsm.reconstruct(*part, denoiser="tv", lam=0.003, scale=tiles[3].run.settings.scale)
    np.testing.assert_array_equal(tiles[3].run.volume, expected.volume)

    workspace.method.edit(denoiser="tikhonov")
    workspace.strip.adopt(3)
    assert workspace.settings() == tiles[3].settings
    workspace.inputs.pick(shots=InputStack("other", shots))
    assert not workspace.strip.tiles
    workspace.method.set_axial(False)
    workspace.strip.start("gamma")
    assert "γ is 0" in workspace.jobs.status.text


def test_kept_runs_join_only_comparisons_of_their_own_data(workspace, shots, tv):
    compare(workspace, "tv")
    workspace.comparison.keep([1])
    workspace.method.edit(denoiser="tikhonov")
    run(workspace)
    workspace.reconstruction.keep()
    workspace.reconstruction.live = False
    workspace.inputs.pick(truth=None)
    workspace.inputs.edit_region(enabled=True, shots=(1, 2), points=((9.6, 4.6), (29.4, 36.4)))
    assert compare(workspace, "tv") == ["Kept 1: TV", "Kept 2: Tikhonov", "TV, slice", "TV, axial"]
    np.testing.assert_array_equal(workspace.comparison.entries[0].run.volume, tv[5:15, 10:30, 5:37])
    assert workspace.jobs.status.text == comparison.NO_TRUTH
    assert compare(workspace) == ["Kept 1: TV", "Kept 2: Tikhonov"]
    workspace.inputs.pick(shots=InputStack("other", 2 * shots))
    assert compare(workspace, "tv") == ["TV, slice", "TV, axial"]


def test_a_comparison_exports_its_figure_and_a_table_with_names_and_parameters(
    workspace, tmp_path, truth
):
    workspace.method.edit(lam=0.002)
    run(workspace)
    workspace.reconstruction.keep()
    compare(workspace, "tv")
    for name, start in {
        "csv": b"denoiser",
        "png": b"\x89PNG",
        "pdf": b"%PDF",
        "svg": b"<?xml",
    }.items():
        workspace.comparison.export(tmp_path / f"a.{name}", False)
        workspace.jobs.wait()
        assert (tmp_path / f"a.{name}").read_bytes().startswith(start)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert (rows[0]["name"], rows[0]["lam"], rows[1]["gamma"]) == ("Kept 1: TV", "0.002", "0.0")
    scores = [cslsm.psnr(truth, entry.run.volume) for entry in workspace.comparison.entries]
    assert [float(row["psnr"]) for row in rows] == scores


def test_a_failure_leaves_the_others(workspace):
    workspace.comparison.choices.parameters = "paper's preset"
    assert len(compare(workspace, "tv", "drunet")) == 2
    assert "DRUNet, axial-coupled failed" in workspace.comparison.failures[-1]


def test_stop_keeps_what_a_comparison_has_finished(workspace):
    workspace.comparison.changed.connect(
        lambda: workspace.comparison.entries and workspace.reconstruction.stop()
    )
    assert (compare(workspace, "tv"), workspace.jobs.status.text) == (["TV, slice"], "Stopped.")


def test_a_download_shows_its_progress(workspace, server, monkeypatch):
    said = []
    monkeypatch.setattr(Job, "report_latest", lambda job, value: said.append(value[0]))
    workspace.comparison.choices.parameters = "published weights"
    assert "FFDNet (published), axial" in compare(workspace, "ffdnet")
    assert "Downloading, in MB…" in said


def test_a_failure_to_draw_ends_the_job_with_a_message(workspace):
    workspace.comparison.opened.connect(lambda: 1 / 0)
    assert compare(workspace, "tv") == []
    assert workspace.jobs.status.text.startswith("ZeroDivisionError")


def test_the_filter_of_the_default_shows_at_once_and_reruns_no_network(workspace, shots, masks):
    frames = []
    workspace.runs.changed.connect(lambda: frames.append(workspace.runs.current))
    workspace.method.edit(denoiser="volumetric")
    plain = run(workspace)
    frames.clear()
    workspace.method.edit(lam=0.01)
    workspace.jobs.wait()
    expected = cslsm.reconstruct(shots, masks, lam=0.01)
    assert [(len(frame.history), frame.caveat) for frame in frames] == [(7, "")]
    assert frames[0].history[:6] == plain.history[:6]  # with their very timings
    np.testing.assert_allclose(frames[0].volume, expected.volume, atol=1e-6)

    measurement, _ = workspace.inputs.selection.measure(Job("test"))
    early = [LiveSolver(measurement, cslsm.Settings(lam=lam)) for lam in (None, 0.01)]
    assert [solver.step().iteration for solver in early] == [1, 1]
    sharp, smooth = (np.abs(np.diff(solver.preview().volume)).mean() for solver in early)
    assert smooth < 0.7 * sharp


def test_a_comparison_names_its_inputs_goes_stale_and_lends_its_settings(
    workspace, shots, tmp_path
):
    named = dataclasses.replace(workspace.inputs.picked["shots"], name="fish 1")
    workspace.inputs.pick(shots=named, truth=None)
    workspace.method.edit(lam=0.01)
    task = workspace.comparison
    task.choices.current = True
    assert compare(workspace, "tikhonov")[-1] == "Current settings: TV, axial"
    assert (task.entries[-1].run.settings.lam, task.is_stale) == (0.01, False)
    task.adopt(0)
    assert run(workspace).settings == task.entries[0].run.settings
    assert task.is_stale
    task.adopt(2)
    workspace.jobs.wait()
    assert not task.is_stale
    workspace.inputs.pick(shots=InputStack("other", 2 * shots, name="fish 2"))
    workspace.jobs.wait()
    assert task.is_stale
    task.export(tmp_path / "a.csv", False)
    workspace.jobs.wait()
    with (tmp_path / "a.csv").open() as file:
        assert {row["source"][:6] for row in csv.DictReader(file)} == {"fish 1"}


def test_a_study_goes_stale_with_its_experiment(workspace, truth):
    simulation = workspace.simulation
    simulation.pick(InputStack("cube", truth, name="cube"))
    simulation.ratios, simulation.choices.models = "5", ["axial-coupled"]
    simulation.study()
    workspace.jobs.wait()
    simulation.edit(ratio=3)  # which a study does not use
    assert (simulation.source, simulation.is_stale) == ("cube, no noise", False)
    simulation.edit(photons=100)
    assert simulation.is_stale


@pytest.mark.parametrize(
    ("changes", "is_estimable", "typed", "remedy", "control"),
    [
        ({"dark": "auto"}, False, (), "same", "(Advanced ▸ Dark level: auto)"),
        ({"mask_order": (2, 0, 1)}, False, (), "same", "(Advanced ▸ Mask order: 2,0,1)"),
        ({"dropped_frames": (3, 9)}, True, (), {"auto": True}, "estimated (Calibrate)"),
        (
            {"rolling_shutter": "top-down", "readout": 0.9},
            True,
            ("readout",),
            "same",
            "(Advanced ▸ Rolling shutter: top-down, Readout time: 0.9)",
        ),
        ({}, False, (), None, "Give that."),
    ],
)
def test_a_findings_changes_become_a_remedy_and_controls(
    changes, is_estimable, typed, remedy, control
):
    finding = Finding("code", "Any text.", "Give that", changes, is_estimable=is_estimable)
    found = remedy_for(finding, typed)
    assert (found and found.changes) == (changes if remedy == "same" else remedy)
    assert control in for_the_window(str(finding))


def test_no_message_below_the_command_shows_the_window_a_flag():
    source = Path(cslsm.__file__).parent
    files = (f for f in source.rglob("*.py") if f.parent.name != "cli" and f.stem != "pretrain")
    texts = (
        node.value
        for f in files
        for node in ast.walk(ast.parse(f.read_text("utf-8")))
        if isinstance(node, ast.Constant)
    )
    flags = {flag for text in texts for flag in re.findall(r"--[a-z][a-z-]+", str(text))}
    assert {flag for flag in flags if "--" in for_the_window(f"({flag})")} == {"--overwrite"}
    assert "--" not in for_the_window("Choose another name, or ask to replace it (--overwrite).")
