import numpy as np
import pytest
import tifffile

import cslsm


@pytest.fixture(scope="session")
def movie():
    return np.array([cslsm.heart_phantom((20, 48, 56), phase=t / 8) for t in range(8)])


@pytest.fixture(scope="session")
def files(tmp_path_factory, movie, masks):
    folder = tmp_path_factory.mktemp("recording")
    tifffile.imwrite(folder / "shots.tif", cslsm.simulate(movie, masks), photometric="minisblack")
    np.save(folder / "masks.npy", masks)
    return folder


@pytest.fixture
def recording(files):
    return cslsm.read_stack(files / "shots.tif")
