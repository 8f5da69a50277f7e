import sys
import types
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.parametrize("suffix", ["czi", "dcimg", "lif", "nd2"])
def test_the_reader_to_install_is_named(refused, monkeypatch, suffix):
    for module in ("bioio", "dcimg"):
        monkeypatch.setitem(sys.modules, module, None)
    Path(f"a.{suffix}").write_bytes(bytes(64))
    refused(f"a.{suffix}", f"pip install (bioio bioio-)?{suffix}")


def test_the_plugin_that_bioio_may_lack_is_named(refused):
    Path("a.nd2").write_bytes(bytes(64))
    refused("a.nd2", "pip install bioio bioio-nd2")


def test_a_czi_keeps_its_channels_and_voxels(reads_as, refused, frames):
    from pylibCZIrw import czi

    with czi.create_czi("a.czi") as file:
        for channel, z in np.ndindex(2, 6):
            file.write(frames[z, ..., None] >> channel, plane={"Z": z, "C": channel})
        file.write_metadata(scale_x=0.5e-6, scale_y=0.5e-6, scale_z=2e-6)
    refused("a.czi", "2 channel")
    stack = reads_as("a.czi:channel=1", frames >> 1)
    assert (stack.z_step, *stack.pixel_size) == pytest.approx((2, 0.5, 0.5))


def test_scenes_are_asked_for(reads_as, refused, frames, monkeypatch):
    import bioio

    image = bioio.BioImage  # which also takes a list of arrays, as scenes
    monkeypatch.setattr(bioio, "BioImage", lambda _, **more: image([frames, frames[:2]], **more))
    Path("a.lif").touch()
    assert refused("a.lif", "several stacks").choices == ["0", "1"]
    reads_as("a.lif:1", frames[:2])


def test_a_dcimg_is_read_frame_by_frame(reads_as, frames, monkeypatch):
    """The reader's files act as arrays, so an array stands in for one."""
    monkeypatch.setitem(sys.modules, "dcimg", types.SimpleNamespace(DCIMGFile=lambda _: frames))
    Path("a.dcimg").touch()
    reads_as("a.dcimg", frames)
