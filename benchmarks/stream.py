"""The speed of a recording at the real frame size, against an earlier release in the same run.

    python benchmarks/stream.py cpu|device|screening SIMULATOR.py RELEASE

SIMULATOR.py and RELEASE are those of timing.py. Run it on an idle machine.
"""

import functools
import os
import pickle
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
from report import header, row
from timing import RATIO, record, simulator, typed

import cslsm

SIDE, VOLUMES, VOLUME_RATE = 404, 8, 200
ROUNDS, REPEATS = 2, 2  # the versions take turns in rounds, and the best time of each counts


def binned(volume):
    return volume.reshape(len(volume), SIDE // 2, 2, SIDE // 2, 2).mean((2, 4))


def heart_recording(sim):
    instrument = sim.Instrument(start=21)  # a whole start, which the release needs
    movie = [cslsm.heart_phantom((40, SIDE, SIDE), phase=n / 40) for n in range(-1, VOLUMES + 2)]
    shots, masks = record(sim, instrument, lambda n: movie[n + 1], VOLUMES + 0.4, SIDE)
    truth = [200 * sim.at_even_depth(movie[n + 1], 38) for n in range(VOLUMES)]
    return shots, masks, typed(instrument) | {"times": range(VOLUMES)}, truth


def in_process(source, work, *arguments):
    """Call `work` in a new process, on the package in the folder `source`, or else on this one."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job")
        job.write_bytes(pickle.dumps((work.__name__, arguments)))
        environment = os.environ | ({"PYTHONPATH": source} if source else {})
        subprocess.run([sys.executable, __file__, "job", job], env=environment, check=True)
        return pickle.loads(job.read_bytes())


def timed(shots, masks, options):
    """Return the best time and the volumes, after a small run that loads and compiles the code."""
    with tempfile.TemporaryDirectory() as folder:
        small = shots[:, :32, :32], masks[:, :32, :32]
        cslsm.reconstruct_recording(*small, f"{folder}/a.zarr", **options | {"times": range(1)})
        job = functools.partial(
            cslsm.reconstruct_recording, shots, masks, f"{folder}/b.zarr", overwrite=True, **options
        )
        seconds = min(timeit.repeat(job, number=1, repeat=REPEATS))
        return seconds, np.asarray(cslsm.read_stack(f"{folder}/b.zarr"))


def cpu(sim, release):
    shots, masks, options, truth = heart_recording(sim)
    header("denoiser", "version", "minutes per second", "speed-up", "PSNR", "PSNR, binned")
    for denoiser in ("tv", "volumetric"):
        runs = ("release", release, {}), ("now", None, {}), ("binning=2", None, {"binning": 2})
        rounds = [
            [
                in_process(source, timed, shots, masks, options | more | {"denoiser": denoiser})
                for _, source, more in runs
            ]
            for _ in range(ROUNDS)
        ]
        for (name, source, more), *results in zip(runs, *rounds, strict=True):
            seconds, volumes = min(results, key=lambda result: result[0])
            if source:
                before = seconds
            full = "" if more else np.mean(list(map(cslsm.psnr, truth, volumes)))
            small = volumes if more else map(binned, volumes)
            coarse = np.mean(list(map(cslsm.psnr, map(binned, truth), small)))
            minutes = seconds / VOLUMES * VOLUME_RATE / 60
            row(denoiser, name, minutes, before / seconds, full, coarse)


def stubbed(shots, masks, options):
    """Return the host's seconds and the bytes moved, for a device that takes no time.

    The network returns at once. Where the iteration stays on the device, that is torch's `meta`
    device, which does no arithmetic, and a transfer is one copy in the host's memory.
    """
    import torch

    from cslsm.denoisers.networks import volumetric

    moved, owed = [], {}

    def forward(_, inputs, statistics, stage, stream):
        g, (_, late) = inputs[1], owed.get(id(stream), (stream, -volumetric.LAG))
        count = late + g.shape[1] + volumetric.LAG * stream.last
        owed[id(stream)] = stream, min(count, 0)
        answer = g.new_zeros((1, 2, max(count, 0), *g.shape[2:]))
        if not g.is_meta:
            moved.append(answer.nbytes + sum(x.nbytes for x in inputs))
        return answer

    try:
        from cslsm.denoisers.networks.devices import Runner
    except ImportError:
        from cslsm.denoisers.networks.runner import Runner
    make = Runner.__init__

    def made(self, *arguments):
        make(self, *arguments)
        self.on_cpu = False
        if hasattr(self, "send"):
            schedule = self.network.schedule.detach()
            self.network.to("meta").schedule = torch.nn.Parameter(schedule)

    def send(_, array):
        moved.append(array.nbytes)
        return torch.from_numpy(np.array(array)).to("meta")

    def receive(_, tensor, out):
        moved.append(out.nbytes)
        out[...] = 1
        return out

    if hasattr(Runner, "send"):
        Runner.send, Runner.receive, Runner.free_memory = send, receive, lambda _: 16e9
    Runner.__init__, volumetric.VolumetricNet.forward = made, forward
    options = {k: v for k, v in options.items() if k in ("dark", "rolling_shutter", "readout")}
    cslsm.reconstruct(shots[:10, :64, :64], masks[:, :64, :64], threads=1, **options)
    moved.clear()
    job = functools.partial(cslsm.reconstruct, shots[:20], masks, threads=1, **options)
    needed = 4 * shots[:20].size + job().volume.nbytes
    share = sum(moved) / needed
    return min(timeit.repeat(job, number=1, repeat=REPEATS)), share


def device(sim, release):
    """One block of 20 shots, with the checks of its input, on one thread."""
    shots, masks, options, _ = heart_recording(sim)
    header("version", "host seconds", "bytes moved / (shots + result)")
    for name, source in (("release", release), ("now", None)):
        row(name, *in_process(source, stubbed, shots, masks, options))


def screening(sim, _):
    from cslsm.calibration.screening import screen

    shots, masks, options, _ = heart_recording(sim)
    seconds, _ = timed(shots, masks, options | {"denoiser": "tv"})
    began = time.perf_counter()
    screen(shots, 1 / np.sqrt(RATIO), None, lambda: None)
    print(f"Screening takes {time.perf_counter() - began:.2f} s of a TV run of {seconds:.1f} s.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "job":
        name, arguments = pickle.loads(Path(sys.argv[2]).read_bytes())
        Path(sys.argv[2]).write_bytes(pickle.dumps(globals()[name](*arguments)))
    else:
        part = {"cpu": cpu, "device": device, "screening": screening}[sys.argv[1]]
        part(simulator(sys.argv[2]), sys.argv[3])
