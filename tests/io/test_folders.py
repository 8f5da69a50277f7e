from pathlib import Path

import numpy as np
import pytest
import tifffile

import cslsm


def fill(names, frames, **options):
    Path("run").mkdir(exist_ok=True)
    for name, frame in zip(names, frames, strict=True):
        tifffile.imwrite(f"run/{name}.tif", frame, photometric="minisblack", **options)


IN_ORDER = [
    "z_-15um z_-10um z_-5um z_0um z_5um z_10um",
    "z-10 z-5 z0 z5 z10 z15",
    "z-010 z-005 z+000 z+005 z+010 z+015",
    "z_-30 z_-25 z_-20 z_-15 z_-10 z_-5",
    "-2 -1 0 1 2 3",
    "img--2 img--1 img-0 img-1 img-2 img-3",
    "img-7 img-8 img-9 img-10 img-11 img-12",
    "z_0 z_0.25 z_0.5 z_0.75 z_1 z_1.25",
    "z=-0.5 z=-0.25 z=0.0 z=0.25 z=0.5 z=0.75",
    "z0,25 z0,5 z0,75 z1,0 z1,25 z1,5",
    "z0p25um z0p5um z0p75um z1um z1p25um z1p5um",
    "run1.7 run1.8 run1.9 run1.10 run1.11 run1.12",
    "img img_z001 img_z002 img_z003 img_z004 img_z005",
    "img img_1 img_2 img_3 img_4 img_5",
    "run7 run7_1 run7_2 run7_3 run7_4 run7_5",
    "spool spool_X2 spool_X3 spool_X4 spool_X5 spool_X6",
    "2024-12-29 2024-12-30 2024-12-31 2025-01-01 2025-01-02 2025-01-03",
    "29.12.2024 30.12.2024 31.12.2024 01.01.2025 02.01.2025 03.01.2025",
    "12-29-2024 12-30-2024 12-31-2024 01-01-2025 01-02-2025 01-03-2025",
    "2024-05-01_8 2024-05-01_9 2024-05-01_10 2024-05-01_11 2024-05-01_12 2024-05-01_13",
    "235957_0 235958_1 235959_2 000000_3 000001_4 000002_5",
    "i0_z25 i1_z20 i2_z15 i3_z10 i4_z5 i5_z0",
    "488nm_1 488nm_2 488nm_3 488nm_4 488nm_5 488nm_6",
    "z400 z450 z500 z550 z600 z650",
    "s1 s2 s3 s4 s5 s6",
    "shot_0 shot_1 shot_2 shot_3 shot_4 shot_5_end",
]


@pytest.mark.parametrize("names", IN_ORDER, ids=lambda names: names[:24])
def test_names_give_the_order(reads_as, frames, names):
    fill(names.split(), frames)
    reads_as("run", frames)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("img_{0:09d}_{1}_000", (488, 561)),
        ("{1}nm_{0}", (470, 590)),
        ("t{0}_w{1}", (1, 2)),
        ("pos{1}_t{0}", (0, 1)),
        ("z{0}_cam{1}", (0, 1)),
        ("img_channel00{1}_position000_time{0}_z000", (0, 1)),
        ("img_{0}_{1}", (0, 1)),
    ],
)
def test_channels_or_positions_that_differ_by_digits_are_asked_for(
    reads_as, refused, frames, name, values
):
    fill([name.format(n // 2, values[n % 2]) for n in range(6)], frames)
    choices = refused("run", "several series").choices
    reads_as(f"run:{choices[1]}", frames[1::2])
    assert cslsm.read_stack(f"run:{choices[2]}").shape == frames.shape


@pytest.mark.parametrize("names", ["a_ch0 a_ch1", "Pos0 Pos1", "GFP RFP", "a_488 a_561"])
def test_whole_stacks_of_two_channels_are_not_joined(reads_as, refused, frames, names):
    fill(names.split(), frames.reshape(2, 3, 20, 24))
    reads_as(f"run:{refused('run', 'several series').choices[1]}", frames[3:])


@pytest.mark.parametrize("name", ["t{0}_z{1}", "z{1}_t{0}", "img_{0:09d}_Default_{1:03d}"])
def test_names_with_time_and_depth_make_a_recording(reads_as, frames, name):
    fill([name.format(*divmod(n, 2)) for n in range(6)], frames)
    reads_as("run", frames.reshape(3, 2, 20, 24))
    Path(f"run/{name.format(2, 1)}.tif").unlink()
    with pytest.warns(cslsm.AcquisitionWarning, match="5 of 6 frames"):
        reads_as("run", frames[:4].reshape(2, 2, 20, 24))
    Path(f"run/{name.format(0, 1)}.tif").unlink()
    with pytest.warns(cslsm.AcquisitionWarning, match="missing near"):
        cslsm.read_stack("run")


def test_blocks_are_joined_and_volumes_named_by_time_are_a_recording(reads_as, frames):
    fill(["part_0", "part_1"], [frames[:4], frames[4:]])
    fill(["t0", "t1"], [frames[:3], frames[3:]])
    reads_as("run:part.tif", frames)
    reads_as("run:t.tif", frames.reshape(2, 3, 20, 24))


@pytest.mark.parametrize("second", ["run_X2", "run_x2", "run_part2", "run-file002", "run (2)"])
@pytest.mark.parametrize("cut", [4, 5])
def test_a_recording_goes_on_in_a_second_file(reads_as, frames, second, cut):
    fill(["run", second], [frames[:cut], frames[cut:]], metadata=None)
    reads_as("run", frames)


def test_two_recordings_of_two_files_are_asked_for(reads_as, refused, frames):
    fill(["a", "a_X2", "b", "b_X2"], [frames[:4], frames[4:], frames[3:], frames[:3]])
    assert refused("run", "several series").choices == ["a.tif", "b.tif", "all"]
    reads_as("run:a.tif", frames)


@pytest.mark.parametrize(
    ("later", "expected"), [([3, 5, 6], [0, 1, 2, 3, 5, 6]), ([0, 1, 2], None)]
)
def test_the_files_times_are_joined_unless_they_start_afresh(reads_as, frames, later, expected):
    for name, part, times in (("a0.ome", frames[:3], [0, 1, 2]), ("a1.ome", frames[3:], later)):
        fill([name], [part], metadata={"axes": "TYX", "Plane": {"DeltaT": times}})
    np.testing.assert_equal(reads_as("run", frames).frame_times, expected)


def test_ome_files_with_channels_of_their_own_are_all_read(reads_as, refused, frames):
    volumes = np.stack([frames, frames // 2], axis=1).reshape(2, 3, 2, 20, 24)
    fill(["t0.ome", "t1.ome"], volumes, metadata={"axes": "ZCYX"})
    refused("run", "2 channel")
    reads_as("run:channel=1", volumes[:, :, 1])


@pytest.mark.parametrize(
    ("names", "message", "kept"),
    [
        ("a0 a1 a2 a4 a5 a6", "jumps after a2", 6),
        ("z0 z5 z10 z20 z25 z30", "jumps after z10", 6),
        ("a0 a1 a2 a3 a4 dark1", "dark1.tif is left out", 5),
        ("a0 a1 a2 a3 a4 a", "a.tif is left out", 5),
        ("a0 a1 a2 a3 a04 a4", "same number", 6),
    ],
)
def test_irregular_numbering_gets_a_warning(reads_as, frames, names, message, kept):
    fill(names.split(), frames)
    with pytest.warns(cslsm.AcquisitionWarning, match=message):
        reads_as("run", frames[:kept])
