"""Algorithm 1 as a lab runs it today, and the same TV problem in PyProximal.

Both share nothing with the package but the layers of FFDNet.
"""

import os
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

PAPER_TV = {"rho": 0.0068, "lam": 0.0018, "gamma": 0.0010}
PAPER_FFDNET = {"rho": 0.0403, "lam": 0.0004, "gamma": 0.0010}


def local_mean(shots, masks):
    blurred = ndimage.gaussian_filter(shots, (0, 1, 1)) / ndimage.gaussian_filter(masks.sum(0), 1)
    return np.repeat(blurred, len(masks), axis=0)


def algorithm_1(shots, masks, denoise, rho, lam, gamma):
    """Yield v after each iteration, until the paper's stopping rule is met."""
    masks = masks.astype(np.float32)
    v = local_mean(shots, masks)
    u, d, depth = v.copy(), np.zeros_like(v), len(v)
    for _ in range(100):
        for n in range(depth):
            g = (rho * (v[n] + d[n]) + gamma * (u[n - 1] + u[(n + 1) % depth])) / (rho + 2 * gamma)
            u[n] = denoise(g, (lam / (rho + 2 * gamma)) ** 0.5)
        c = (u - d).reshape(len(shots), *masks.shape)
        residual = (shots - (masks * c).sum(1)) / (rho + (masks**2).sum(0))
        old, v = v, (c + masks * residual[:, None]).reshape(v.shape)
        d += v - u
        yield v
        if np.linalg.norm(v - old) < 1e-3 * np.linalg.norm(old):
            return


def scikit_tv(image, sigma):
    return denoise_tv_chambolle(image, weight=sigma**2)


def eager_ffdnet():
    """Return the published FFDNet in eager float32, for one slice at a time."""
    import torch
    from torch.nn import functional as F

    from cslsm.denoisers.networks.planar import FFDNet

    network = FFDNet().eval()
    path = Path(os.environ["CSLSM_WEIGHTS"]) / "ffdnet_gray.pth"
    network.load_state_dict(torch.load(path, weights_only=True))

    def denoise(image, sigma):
        with torch.no_grad():
            planes = F.pixel_unshuffle(torch.from_numpy(image)[None, None], 2)
            planes = torch.cat([planes, torch.full_like(planes[:, :1], sigma)], 1)
            return F.pixel_shuffle(network.model(planes), 2)[0, 0].numpy()

    return denoise


def pyproximal_tv(shots, masks, lam, gamma, step, watch):
    """Minimise ½‖Av − b‖² + λ TV(v) + γ/2 ‖Dv‖² by PyProximal's primal–dual method.

    `watch(v)` is called after each iteration, and ends the run by raising StopIteration. The data
    term gets its exact proximal map, with the primal step size `step`.
    """
    import pylops
    import pyproximal

    masks = masks.astype(np.float32)
    start = local_mean(shots, masks)
    size, energy = start.size, (masks**2).sum(0)

    class Data(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0

        def prox(self, x, tau):
            c = x.reshape(len(shots), *masks.shape)
            residual = (shots - (masks * c).sum(1)) / (1 / tau + energy)
            return (c + masks * residual[:, None]).ravel()

    slopes = [
        pylops.FirstDerivative(start.shape, axis, kind="forward", dtype="float32")
        for axis in (1, 2, 0)
    ]
    priors = pyproximal.VStack(
        [pyproximal.L21(2, lam), pyproximal.L2(sigma=gamma)], nn=[2 * size, size]
    )
    pyproximal.optimization.primaldual.PrimalDual(
        Data(),
        priors,
        pylops.VStack(slopes),
        start.ravel(),
        tau=np.float32(step),
        mu=np.float32(0.99 / (12 * step)),
        niter=40,
        callback=lambda x: watch(x.reshape(start.shape)),
    )
