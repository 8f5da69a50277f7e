from pathlib import Path

import numpy as np
import psutil
import pytest

import cslsm


@pytest.fixture(scope="session")
def frames():
    """Counts that fill 16 bits, so that a lost byte or a wrong sign shows."""
    counts = np.random.default_rng(1).integers(1, 2**16, (6, 20, 24), np.uint16)
    counts.flags.writeable = False
    return counts


@pytest.fixture(scope="session")
def patterns():
    return np.random.default_rng(2).random((5, 20, 24)) < 0.5


@pytest.fixture
def reads_as(tmp_path, monkeypatch):
    """Works in an empty folder, and asserts what a name reads as, and that no file stays open."""
    monkeypatch.chdir(tmp_path)

    def check(name, expected):
        stack = cslsm.read_stack(name)
        assert stack.shape == expected.shape
        np.testing.assert_array_equal(stack, expected)
        assert cslsm.read_stack(stack.source).shape == stack.shape  # as a worker opens it
        for stamps in (stack.frame_times, stack.frame_numbers):
            assert stamps is None or stamps.shape == (np.prod(stack.shape[:-2]),)
        held = (Path(file.path) for file in psutil.Process().open_files())
        assert not [file for file in held if file.is_relative_to(tmp_path.resolve())]
        return stack

    return check


@pytest.fixture
def refused(tmp_path, monkeypatch):
    """Works in an empty folder, and asserts the cause for which a name is refused."""
    monkeypatch.chdir(tmp_path)

    def check(name, cause):
        with pytest.raises(cslsm.InputError, match=cause) as caught:
            np.asarray(cslsm.read_stack(name))
        assert "damaged" in cause or "damaged" not in str(caught.value)
        return caught.value

    return check
