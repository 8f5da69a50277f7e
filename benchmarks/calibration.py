"""What calibration recovers on the nine cubes, with faults from rigs.py.

python benchmarks/calibration.py [tv] [volumetric] [warnings] [noise_tv] [noise_ffdnet]
"""

import itertools

import numpy as np
from cubes import cubes
from report import acquire, header, main, row
from rigs import binary, rigs
from scipy import optimize

import cslsm
from cslsm.calibration.acquisition import Acquisition

INSIDE = np.s_[:, 8:-8, 8:-8]  # turned and shrunk masks leave a border without light
CAMERA_FAULTS = {"dark": 0.3, "hot_pixels": 10, "dead_pixels": 10, "rolling_shutter": "center-out"}
TOGETHER = "order, geometry, window, capture"


def losses(cube, ratio, denoiser):
    """Return each fault's change in PSNR against an instrument that knows its true masks."""
    cube, ideals = cube[:, :96, :96], {}

    def psnr(shots, masks, **settings):
        volume = cslsm.reconstruct(shots, masks, denoiser=denoiser, **settings).volume
        return cslsm.psnr(cube[INSIDE], volume[INSIDE])

    found, faults = {}, rigs(ratio, cube.shape[1:])
    for name, (true, given, settings) in faults.items():
        shots, key = cslsm.simulate(cube, true), true.tobytes()
        ideals[key] = ideals.get(key) or psnr(shots, true)
        found[name] = psnr(shots, given, align=True, **settings) - ideals[key]
    (true, given, _), shutter = faults[TOGETHER], {"rolling_shutter": "center-out"}
    ideal = psnr(cslsm.simulate(cube, true, **shutter), true, **shutter)
    corrected = psnr(
        cslsm.simulate(cube, true, **CAMERA_FAULTS), given, align=True, dark="auto", **shutter
    )
    return found | {"those, dark level, bad pixels, shutter": corrected - ideal}


def table(denoiser):
    header("fault", *(f"R = {r}, {what}" for r in (10, 15) for what in ("mean", "worst")))
    found = {r: [losses(cube, r, denoiser) for cube in cubes().values()] for r in (10, 15)}
    for name in found[10][0]:
        by_ratio = ([each[name] for each in rows] for rows in found.values())
        row(name, *(f(values) for values in by_ratio for f in (np.mean, np.min)))


def tv():
    """TV with `align`: the change in PSNR against an ideal instrument, in dB."""
    table("tv")


def volumetric():
    """Volumetric with `align`: the change in PSNR against an ideal instrument, in dB."""
    table("volumetric")


def warnings():
    """Warnings, at R = 10 and 15, with no noise and at 200 photons."""
    good, wrong = [], []
    for cube, ratio, photons in itertools.product(cubes().values(), (10, 15), (None, 200)):
        shots, masks = acquire(cube, ratio, photons)
        assert np.array_equal(masks, binary(ratio, cube.shape[1:]))
        orders = masks, masks[::-1], *(np.roll(masks, late, 0) for late in (1, 3, ratio // 2, -2))
        messages = [Acquisition.of(shots, m, cslsm.Settings()).calibration.warnings for m in orders]
        good.append(bool(messages[0]))
        wrong += ["order" in " ".join(each) for each in messages[1:]]
    header("good data", "with a warning", "wrong orders", "reported")
    row(len(good), sum(good), len(wrong), sum(wrong))


def shortfall(cube, ratio, photons, denoiser, trials):
    """How far the defaults lie below the best ρ, λ and γ that a search with the truth finds."""
    data = acquire(cube, ratio, photons)
    start = np.log(cslsm.Solver(*data, denoiser=denoiser).settings.parameters)

    def loss(logs):
        values = dict(zip(("rho", "lam", "gamma"), np.exp(logs), strict=True))
        return -cslsm.psnr(cube, cslsm.reconstruct(*data, denoiser=denoiser, **values).volume)

    options = {"maxfev": trials, "initial_simplex": start + np.eye(4, 3, -1)}
    return loss(start) - optimize.minimize(loss, start, method="Nelder-Mead", options=options).fun


def noise_table(denoiser, crop, trials):
    header("denoiser", "R", *(f"{photons} photons" for photons in (50, 200, 2000)))
    for ratio in (10, 15):
        cells = []
        for photons in (50, 200, 2000):
            found = [shortfall(c[crop], ratio, photons, denoiser, trials) for c in cubes().values()]
            cells.append(f"{np.mean(found):.2f} ({np.max(found):.2f})")
        row(denoiser, ratio, *cells)


def noise_tv():
    """Untuned TV below tuned, in dB: the mean, and the worst cube. Cubes are cut to 30×64×64."""
    noise_table("tv", np.s_[:30, 16:80, 16:80], 30)


def noise_ffdnet():
    """The same for FFDNet, on 30×32×32."""
    noise_table("ffdnet", np.s_[:30, 32:64, 32:64], 14)


if __name__ == "__main__":
    main(tv, volumetric, warnings, noise_tv, noise_ffdnet)
