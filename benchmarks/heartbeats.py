"""Heartbeats, on an independent simulator in continuous time, at R = 15 and 200 photons.

    python benchmarks/heartbeats.py [PART…]

Set SEED to draw other timings, beats and noise. The constants were chosen with seeds 1 and 5.
"""

import functools
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cubes import cubes
from imperfect import Imperfect
from instruments import Between, typed
from microscope import at_even_depth, beating, camera
from PIL import Image, ImageDraw
from report import header, main, race, row
from scipy import ndimage

import cslsm
from cslsm.specimens.heart import nucleus_centres

SEED = int(os.environ.get("SEED", "6"))
SIDE = 64
RATIO = 15
BEATS = 12
POSES = 120  # of a beat that goes on during each sweep
IMAGES = Path(__file__).resolve().parents[1] / "docs/images"


class Case(NamedTuple):
    shots: np.ndarray
    masks: np.ndarray
    options: dict
    phase: np.ndarray
    """The true one of each volume."""
    specimen: object
    """Returns the true volume of a sweep."""


def displacement(phase, seed):
    return np.random.default_rng(seed).normal(0, 0.4, 3) * np.sin(np.pi * phase) ** 2


def specimens():
    """Each is a function of the phase, and of a seed that makes one beat unlike the others."""

    def heart(phase, seed=None):
        volume = cslsm.heart_phantom((38, SIDE, SIDE), phase=phase)
        if seed is None:
            return volume
        return ndimage.shift(volume, displacement(phase, seed), mode="mirror")

    crops = {name: cube[:30, :SIDE, :SIDE] for name, cube in cubes().items()}
    return {"heart": heart} | {n: functools.partial(beating, c) for n, c in crops.items()}


def instrument_of(rng, periods=(30, 50)):
    period, two_way = rng.uniform(*periods), bool(rng.integers(3))
    return Imperfect(period, rng.uniform(0, period), two_way, two_way)


def film(instrument, beat, lengths, rng, drift=0.0, side=SIDE):
    """Record beats of these `lengths`, from anywhere in the first. `drift` adds bleaching."""
    ends = np.cumsum([0, *lengths]) - 1 - rng.uniform(0, 0.5 * lengths[0])
    sweeps, seed = int(ends[-1]) - 3, int(rng.integers(10**6))
    phase = np.interp(np.arange(-1, sweeps + 3), ends, np.arange(len(ends)))

    @functools.lru_cache(2)
    def specimen(sweep):
        volume = beat(phase[sweep + 1], seed + int(phase[sweep + 1]))
        if drift:
            volume = ndimage.shift(
                volume, np.multiply((0.3, 1, -0.6), drift * sweep / sweeps), order=1, mode="mirror"
            )
            volume = volume * (1 - 0.2 * sweep / sweeps)
        return volume

    masks = cslsm.random_masks(RATIO, (side, side))
    count = int(np.ceil((instrument.start + sweeps * instrument.period) / RATIO))
    shots = camera(instrument.record(specimen, masks, count))
    return Case(shots, masks, typed(instrument), phase[1 : sweeps + 1], specimen)


def varied(rng, length, count=BEATS + 1):
    return length * (1 + 0.05 * rng.standard_normal(count))


def phase_cases(seed):
    """Every second specimen has a premature beat and a pause, and every third drifts."""
    rng = np.random.default_rng(seed)
    for number, (name, beat) in enumerate(specimens().items()):
        lengths = varied(rng, np.exp(rng.uniform(np.log(15), np.log(80))))
        odd = [4, 8] if (number + seed) % 2 else []
        lengths[odd] *= [0.65, 1.6][: len(odd)]
        case = film(instrument_of(rng), beat, lengths, rng, 3 * (number % 3 == 0))
        yield name, case, np.median(lengths), odd


def phase_row(name, case, length, odd, beats):
    error = beats.phase[: len(case.phase)] - case.phase[: len(beats.phase)]
    ends = np.interp(
        np.arange(len(beats.periods) + 1), beats.phase[: len(error)], case.phase[: len(error)]
    )
    overlaps = np.array([(ends[:-1] < n + 1) & (ends[1:] > n) for n in odd]).reshape(
        -1, len(ends) - 1
    )
    found = sum(beats.irregular[each].any() for each in overlaps)
    false = np.count_nonzero(beats.irregular & ~overlaps.any(axis=0))
    row(
        name,
        round(length),
        f"{error.std():.3f}",
        f"{np.ptp(error):.3f}",
        f"{found} of {len(odd)}",
        false,
    )


def phase(seed=SEED):
    """The error of the phase, in beats and up to a constant."""
    header("specimen", "volumes per beat", "RMS error", "range", "irregular found", "false flags")
    for name, case, length, odd in phase_cases(seed):
        phase_row(name, case, length, odd, cslsm.find_beats(*case[:2], **case.options))


def still_cases(seed):
    """The periods make the sweeps meet the same masks again every 12 to 60 volumes."""
    rng = np.random.default_rng(seed)
    for name, beat in specimens().items():
        volume = beat(0)
        for drift in (0, 4):
            period = rng.choice([30, 37.5, 45]) + 15 / rng.uniform(12, 60)
            instrument = instrument_of(rng, (period, period) if rng.integers(4) else (37.545,) * 2)
            yield name, drift, film(instrument, lambda *_, v=volume: v, [240], rng, drift)


def still(seed=SEED):
    """Specimens that do not beat."""
    said = []
    for name, drift, case in still_cases(seed):
        try:
            cslsm.find_beats(*case[:2], **case.options)
            print(f"{name}, drifting by {drift} voxels, was taken to beat.")
        except cslsm.InputError:
            said.append(name)
    print(f"{len(said)} still or drifting specimens were reported as not beating.")


def average(seed=SEED):
    """The averaged beat against the mean beat, and single volumes against their own truth."""
    rng, phases = np.random.default_rng(seed), 4
    header("specimen", "volumes per beat", "single", "`temporal=3`", "averaged beat", "gain")
    for name, beat in specimens().items():
        length = rng.uniform(15, 30)
        case = film(instrument_of(rng, (37.545,) * 2), beat, varied(rng, length), rng)

        def score(true, found):
            return cslsm.psnr(200 * at_even_depth(true, len(found)), found)

        with tempfile.TemporaryDirectory() as folder:
            data, options, times = case[:2], case.options, range(26, 26 + round(length))
            single, coupled = (
                np.mean(
                    [
                        score(case.specimen(n), np.asarray(v))
                        for n, v in zip(times, volumes, strict=True)
                    ]
                )
                for k in (0, 3)
                for volumes in [
                    cslsm.reconstruct_recording(
                        *data, f"{folder}/{k}.zarr", temporal=k, times=times, **options
                    )
                ]
            )
            found = cslsm.find_beats(*data, **options).phase[: len(case.phase)]
            start = np.mean(case.phase[: len(found)] - found)
            cycle = np.asarray(
                cslsm.average_beat(*data, f"{folder}/a.zarr", phases=phases, **options)
            )
        averaged = np.mean([score(beat(start + n / phases), v) for n, v in enumerate(cycle)])
        row(name, round(length), single, coupled, averaged, averaged - single)


def tracked(volumes, centres):
    """Return the % of nuclei that one track follows throughout, and the RMS error in voxels.

    The detection and the linking are those of examples/nuclear_tracks.py. `centres` is
    (T, nucleus, 3), and a track must stay within three voxels of its nucleus.
    """
    import trackpy

    trackpy.quiet()
    spots = trackpy.batch(np.asarray(volumes), (5, 7, 7), separation=3, processes=1)
    spots = spots[spots["mass"] > 0.2 * spots["mass"].quantile(0.9)]
    errors = {}
    for _, track in trackpy.link(spots, (4 / 1.4, 4, 4), memory=1).groupby("particle"):
        if len(track) == len(volumes):
            offsets = track[["z", "y", "x"]].to_numpy()[:, None] - centres
            distances = np.linalg.norm(offsets, axis=-1)
            if distances[:, nearest := distances.max(axis=0).argmin()].max() < 3:
                errors[nearest] = np.mean(distances[:, nearest] ** 2)
    return round(100 * len(errors) / centres.shape[1]), np.sqrt(np.mean([*errors.values()]))


def tracks(seed=SEED):
    """Tracking the heart's nuclei through one beat. It also draws the manual's movie."""
    rng, shape, length = np.random.default_rng(seed), (38, 96, 96), 20

    def heart(phase, seed=None):
        shift = 0 if seed is None else displacement(phase, seed)
        heart.centres[phase] = nucleus_centres(shape, 0, phase) + shift
        return ndimage.shift(cslsm.heart_phantom(shape, phase=phase), shift, mode="mirror")

    heart.centres = {}
    case = film(Imperfect(start=21.4), heart, varied(rng, length), rng, side=96)
    data, options, times = case[:2], case.options, range(26, 26 + length)
    own = np.array([heart.centres[case.phase[n]] for n in times])
    print(f"{own.shape[1]} nuclei")
    header("volumes", "tracked through the beat, %", "position error, voxels")
    row("the ground truth", *tracked([200 * case.specimen(n) for n in times], own))
    with tempfile.TemporaryDirectory() as folder:
        runs = {"TV": {"denoiser": "tv"}, "the default": {}, "`temporal=3`": {"temporal": 3}}
        for number, (name, more) in enumerate(runs.items()):
            path = f"{folder}/{number}.zarr"
            runs[name] = np.array(
                cslsm.reconstruct_recording(*data, path, times=times, **options | more)
            )
            row(name, *tracked(runs[name], own))
        found = cslsm.find_beats(*data, **options).phase[: len(case.phase)]
        start = np.mean(case.phase[: len(found)] - found)
        cycle = np.array(cslsm.average_beat(*data, f"{folder}/a.zarr", phases=length, **options))
    mean = np.array([nucleus_centres(shape, 0, start + n / length) for n in range(length)])
    row("the averaged beat", *tracked(cycle, mean))
    same = np.rint(found[times] * length).astype(int) % length
    save_movie({"One beat": runs["the default"], f"Average of {int(found[-1])} beats": cycle[same]})


def found_centres(volumes, true):
    """Return the spot nearest to each `true` centre, (T, nucleus, 3), or NaN if none is near."""
    import trackpy

    found = np.full(true.shape, np.nan)
    for time, volume in enumerate(volumes):
        spots = trackpy.locate(np.asarray(volume), (5, 7, 7), separation=3)
        spots = spots[spots["mass"] > 0.2 * spots["mass"].quantile(0.9)][["z", "y", "x"]].to_numpy()
        distances = np.linalg.norm(true[time, :, None] - spots, axis=-1)
        is_near = distances.min(axis=1) < 3
        found[time, is_near] = spots[distances.argmin(axis=1)[is_near]]
    return found


def speeds():
    """The speeds of the heart's nuclei, when it moves during each sweep of a two-way scan.

    The truth is the step between the middles of two sweeps. Errors are RMS, in % of the RMS speed.
    The outer nuclei lie in the top or the bottom third of the volume.
    """
    shape = 38, 96, 96
    instrument = Imperfect(start=21.4, frozen=False)
    masks = cslsm.random_masks(RATIO, shape[1:])
    poses = [cslsm.heart_phantom(shape, phase=step / POSES) for step in range(POSES)]
    header("volumes per beat", "RMS speed, voxels", "volumes", "all nuclei", "outer nuclei")
    for length in (10, 20):

        def specimen(sweep, length=length):
            before, share = divmod(sweep / length * POSES, 1)
            return Between(poses[int(before) % POSES], poses[int(before + 1) % POSES], share)

        count = int(np.ceil((instrument.start + (length + 3) * instrument.period) / RATIO))
        shots = camera(instrument.record(specimen, masks, count), seed=SEED)
        times = range(1, length + 2)
        true = np.array([nucleus_centres(shape, 0, (time + 0.5) / length) for time in times])
        true_speeds = np.linalg.norm(np.diff(true, axis=0), axis=-1)
        is_outer = np.abs(true[..., 0].mean(axis=0) / (shape[0] - 1) - 0.5) > 1 / 6
        runs = {"the ground truth": [200 * specimen(time + 0.5)[np.r_[:38]] for time in times]}
        for name, corrected in (("as taken", False), ("`slice_timing=True`", True)):
            with tempfile.TemporaryDirectory() as folder:
                options = typed(instrument) | {"times": times, "slice_timing": corrected}
                result = cslsm.reconstruct_recording(shots, masks, f"{folder}/a.zarr", **options)
                runs[name] = np.array(result)
        steps = {name: np.diff(found_centres(each, true), axis=0) for name, each in runs.items()}
        is_always_found = np.isfinite(sum(steps.values())[..., 0])
        for name, step in steps.items():
            errors = np.linalg.norm(step, axis=-1) - true_speeds
            chosen = is_always_found, is_always_found & is_outer
            shares = (rms(errors[each]) / rms(true_speeds[each]) for each in chosen)
            row(length, rms(true_speeds), name, *(f"{share:.1%}" for share in shares))


def rms(values):
    return np.sqrt(np.mean(values**2))


def save_movie(volumes):
    """One slice of each, side by side."""
    frames = []
    for pair in zip(*volumes.values(), strict=True):
        grey = np.clip(np.hstack([volume[17] for volume in pair]) / 130, 0, 1) ** 0.8
        frame = Image.fromarray(np.uint8(255 * grey).repeat(3, 0).repeat(3, 1))
        for number, name in enumerate(volumes):
            ImageDraw.Draw(frame).text((6 + number * frame.width // 2, 4), name, 255, font_size=14)
        frames.append(frame)
    frames[0].save(
        IMAGES / "beat.gif", save_all=True, append_images=frames[1:], duration=80, loop=0
    )


def cost():
    """At the real frame size. Run it on an idle machine."""
    instrument, masks = Imperfect(37.5, 21.4), cslsm.random_masks(15, (404, 404))
    beat = [cslsm.heart_phantom((40, 404, 404), phase=n / 10) for n in range(10)]
    light = instrument.record(lambda sweep: beat[sweep % 10], masks, 25)
    shots = np.concatenate([camera(light, seed=n) for n in range(4)])
    with tempfile.TemporaryDirectory() as folder:
        options = typed(instrument) | {"overwrite": True, "times": range(13)}
        finding, solving = race(
            lambda: cslsm.find_beats(shots, masks, **typed(instrument)),
            lambda: cslsm.reconstruct_recording(shots, masks, f"{folder}/a.zarr", **options),
            repeats=1,
        )
    print(f"For each volume, find_beats takes {finding / 39 / (solving / 13):.1%} of the default.")


if __name__ == "__main__":
    main(phase, still, average, tracks, speeds, cost)
