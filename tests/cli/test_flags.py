import pytest

from cslsm.cli.app import main


@pytest.mark.parametrize(
    "flags", ["--volume-rate 0", "--voxel-size 1 0 1", "--depth-range -3", "--crop -1 9 0 9"]
)
def test_a_value_beyond_its_limits_is_refused_in_one_plain_line(flags, capsys):
    assert main(["reconstruct", "shots.tif", "masks.tif", "-o", "a.tif", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot be used: it must be greater than" in line
