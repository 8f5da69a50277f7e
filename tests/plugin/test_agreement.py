"""The window and the command give one answer for one file."""

import numpy as np
import pytest
import tifffile

import cslsm
from cslsm.cli.app import main
from cslsm.plugin.display.layers import geometry_of
from cslsm.plugin.workspace.tasks.saving import write_run

PIXELS = {"PhysicalSizeX": 2, "PhysicalSizeY": 2}
TIMES = {"Plane": {"DeltaT": (0.0025 * np.arange(12)).tolist()}}
CUT = {"shots_per_volume": 4}
FILES = {
    "a volume without sizes": ("ZYX", {}, {}),
    "a volume with pixels": ("ZYX", PIXELS, {}),
    "a volume with voxels": ("ZYX", PIXELS | {"PhysicalSizeZ": 7}, {}),
    "frames with an interval": ("TYX", PIXELS | {"TimeIncrement": 0.0025}, CUT),
    "frames with times": ("TYX", PIXELS | TIMES, CUT | {"depth_range": 30}),
    "time points": ("TZYX", PIXELS | {"PhysicalSizeZ": 7, "TimeIncrement": 0.01}, {}),
    "channels": ("TCZYX", PIXELS | {"TimeIncrement": 0.01}, {}),
}


def written(folder, kind, movie, masks):
    axes, metadata, _ = FILES[kind]
    data = {"ZYX": movie[0], "TYX": np.concatenate(movie), "TZYX": movie}.get(axes)
    data = np.stack([movie, 2 * movie], axis=1) if data is None else data
    shots = folder / "shots.ome.tif"
    tifffile.imwrite(shots, data, photometric="minisblack", metadata={"axes": axes} | metadata)
    tifffile.imwrite(folder / "masks.tif", masks.astype("u1"))
    return str(shots), str(folder / "masks.tif")


def opened(display, paths, reader):
    display.viewer.layers.clear()
    for path in paths:
        display.viewer.open(path, plugin=reader)
    display.workspace.method.edit(denoiser="tv", max_iter=3)


def saved_by_window(display, output):
    workspace = display.workspace
    if workspace.inputs.selection.timeline.count > 1:
        display.settle(lambda: workspace.recording.start(output))
    else:
        layer = display.run()
        write_run(workspace.runs.current, geometry_of(layer), output, overwrite=False)
    assert not workspace.jobs.status.failed, workspace.jobs.status.text
    return output


def described(path, kind):
    stack = cslsm.read_stack(f"{path}:channel=1" if kind == "channels" else path)
    sizes = stack.z_step, *(stack.pixel_size or (None, None)), stack.interval
    return np.asarray(stack), sizes, sorted(map(str, stack.findings))


@pytest.mark.parametrize("reader", ["napari-cslsm", "napari"])
@pytest.mark.parametrize("kind", FILES)
def test_volume_sizes_and_findings_agree(kind, reader, display, movie, masks, tmp_path):
    paths = written(tmp_path, kind, movie, masks)
    options = FILES[kind][2]
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    flags += ["--denoiser=tv", "--max-iter=3", f"--output={tmp_path / 'command.zarr'}"]
    assert main(["reconstruct", *paths, *flags]) == 0
    opened(display, paths, reader)
    display.workspace.inputs.edit_microscope(**options)
    found = described(saved_by_window(display, tmp_path / "window.zarr"), kind)
    expected = described(tmp_path / "command.zarr", kind)
    np.testing.assert_array_equal(found[0], expected[0])
    assert found[1] == pytest.approx(expected[1])
    assert found[2] == expected[2]
    assert any("no z step" in text for text in found[2]) == (found[1][0] == 2)


@pytest.mark.parametrize("kind", ["a volume with pixels", "frames with an interval"])
def test_a_depth_typed_after_the_run_corrects_it_without_another(
    kind, display, movie, masks, tmp_path
):
    opened(display, written(tmp_path, kind, movie, masks), "napari-cslsm")
    workspace = display.workspace
    workspace.inputs.edit_microscope(**FILES[kind][2])
    store = saved_by_window(display, tmp_path / "a.zarr")
    volume = workspace.runs.current.volume
    workspace.inputs.edit_microscope(depth_range="30")
    assert not workspace.jobs.busy
    assert workspace.runs.current.volume is volume
    assert list(display.shown.scale[-3:]) == [1.5, 2, 2]
    write_run(workspace.runs.current, geometry_of(display.shown), tmp_path / "b.tif", False)
    for path in (tmp_path / "b.tif", *([store] if volume.ndim == 4 else [])):
        _, sizes, findings = described(path, kind)
        assert sizes[0] == 1.5
        assert not any("no z step" in text for text in findings)
    workspace.inputs.edit_microscope(depth_range=None)
    assert list(display.shown.scale[-3:]) == [2, 2, 2]


def test_a_scale_set_by_hand_outranks_the_file(display, movie, masks, tmp_path):
    opened(display, written(tmp_path, "a volume with pixels", movie, masks), "napari-cslsm")
    shots = display.input_layers.layers["shots"]
    shots.scale = 6, *shots.scale[1:]
    assert display.workspace.settings().voxel_size == (1.2, 2, 2)
    assert not display.workspace.inputs.selection.size_findings
