"""The speed of a recording at the real frame size: python benchmarks/stream.py [cpu] [device]

Run it on an idle machine.
"""

import functools
import tempfile
from unittest import mock

import numpy as np
from imperfect import Imperfect
from instruments import typed
from microscope import at_even_depth, camera
from report import binned, header, main, race, row

import cslsm

SIDE = 404
VOLUMES = 8
VOLUME_RATE = 200
RIG = Imperfect(start=21.4)


@functools.cache
def heart_recording():
    """Return the shots, the masks and the truth."""
    movie = [cslsm.heart_phantom((40, SIDE, SIDE), phase=n / 40) for n in range(-1, VOLUMES + 2)]
    masks = cslsm.random_masks(15, (SIDE, SIDE))
    shots = camera(RIG.record(lambda sweep: movie[sweep + 1], masks, 22))
    return shots, masks, [200 * at_even_depth(volume, 38) for volume in movie[1 : VOLUMES + 1]]


def cpu():
    """Minutes of computing for one second of recording, scaled up from eight volumes."""
    shots, masks, truth = heart_recording()
    header("denoiser", "`binning`", "minutes per second", "PSNR", "PSNR, binned")
    for denoiser in ("volumetric", "tv"):
        for binning in (1, 2):
            with tempfile.TemporaryDirectory() as folder:
                options = typed(RIG) | {"denoiser": denoiser, "binning": binning}
                output = f"{folder}/a.zarr"
                run = functools.partial(cslsm.reconstruct_recording, overwrite=True, **options)
                run(shots[:, :32, :32], masks[:, :32, :32], output)  # loads and compiles
                (seconds,) = race(functools.partial(run, shots, masks, output), repeats=2)
                volumes = np.asarray(cslsm.read_stack(output))
            pairs = list(zip(truth, volumes, strict=True))
            full = np.mean([cslsm.psnr(*pair) for pair in pairs]) if binning == 1 else ""
            coarse = np.mean([cslsm.psnr(binned(a, 2), binned(b, 2 // binning)) for a, b in pairs])
            row(denoiser, binning, seconds / VOLUMES * VOLUME_RATE / 60, full, coarse)


def device():
    """What is left for the host, for 20 shots on one thread, if a device takes no time.

    The iteration runs on torch's `meta` device, which does no arithmetic, and the network returns
    at once. A transfer is one copy in the host's memory.
    """
    import torch

    from cslsm.denoisers.networks import volumetric
    from cslsm.denoisers.networks.devices import Runner

    moved = []
    owed = {}
    make = Runner.__init__

    def forward(_, inputs, statistics, stage, stream):
        g = inputs[1]
        _, late = owed.get(id(stream), (stream, -volumetric.LAG))
        count = late + g.shape[1] + volumetric.LAG * stream.last
        owed[id(stream)] = stream, min(count, 0)
        return g.new_zeros((1, 2, max(count, 0), *g.shape[2:]))

    def on_meta(self, *arguments):
        make(self, *arguments)
        self.on_cpu = False
        schedule = self.network.schedule.detach()
        self.network.to("meta").schedule = torch.nn.Parameter(schedule)

    def send(_, array):
        moved.append(array.nbytes)
        return torch.from_numpy(np.array(array)).to("meta")

    def receive(_, tensor, out):
        moved.append(out.nbytes)
        out[...] = 1
        return out

    shots, masks, _ = heart_recording()
    options = {"dark": 100, "rolling_shutter": "center-out", "readout": 0.985, "threads": 1}
    job = functools.partial(cslsm.reconstruct, shots[:20], masks, **options)
    stubs = {"__init__": on_meta, "send": send, "receive": receive, "free_memory": lambda _: 16e9}
    with (
        mock.patch.multiple(Runner, **stubs),
        mock.patch.object(volumetric.VolumetricNet, "forward", forward),
    ):
        needed = 4 * shots[:20].size + job().volume.nbytes
        share = sum(moved) / needed
        header("host seconds", "bytes moved / (shots + result)")
        row(*race(job, repeats=2), share)


if __name__ == "__main__":
    main(cpu, device)
