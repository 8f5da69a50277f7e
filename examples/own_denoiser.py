"""Use a function of your own as the denoiser, and choose its regularisation weight."""

import matplotlib.pyplot as plt
from scipy import ndimage

import cslsm


def blur(image, sigma):
    """Remove noise of standard deviation `sigma` from one slice, whose peak is about 1."""
    return ndimage.gaussian_filter(image, 8 * sigma)


truth = cslsm.heart_phantom((30, 64, 64))
masks = cslsm.random_masks(5, truth.shape[1:])
shots = cslsm.simulate(truth, masks, photons=200, read_noise=2)

default = cslsm.reconstruct(shots, masks, denoiser=blur).settings.lam
volumes = {"Ground truth": truth}
for lam in (default / 10, default, default * 10):
    volume = cslsm.reconstruct(shots, masks, denoiser=blur, lam=lam).volume
    volumes[f"λ = {lam:.2g}, {cslsm.psnr(truth, volume):.1f} dB"] = volume

figure, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
for axis, (title, volume) in zip(axes, volumes.items(), strict=True):
    axis.imshow(volume[15], cmap="gray", vmin=0, vmax=truth[15].max())
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("own_denoiser.png")
