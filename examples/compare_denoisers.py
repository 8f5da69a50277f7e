"""Reconstruct the same noisy shots with three denoisers, and view each in XY and XZ."""

import matplotlib.pyplot as plt
import numpy as np

import cslsm

truth = cslsm.heart_phantom((40, 64, 64))
masks = cslsm.random_masks(10, truth.shape[1:])
shots = cslsm.simulate(truth, masks, photons=200, read_noise=2)

volumes = {"Ground truth": truth}
for denoiser in ("tv", "ffdnet", "volumetric"):
    volume = cslsm.reconstruct(shots, masks, denoiser=denoiser).volume
    volumes[f"{denoiser}, {cslsm.psnr(truth, volume):.1f} dB"] = volume

z, y, _ = np.unravel_index(truth.argmax(), truth.shape)  # cut through the brightest nucleus
figure, axes = plt.subplots(2, 4, figsize=(10, 4.5), height_ratios=(64, 40), layout="constrained")
for (top, bottom), (title, volume) in zip(axes.T, volumes.items(), strict=True):
    top.imshow(volume[z], cmap="gray", vmin=0, vmax=0.8)
    bottom.imshow(volume[:, y], cmap="gray", vmin=0, vmax=0.8)
    top.set_title(title)
plt.setp(axes, xticks=[], yticks=[])
axes[0, 0].set_ylabel("XY")
axes[1, 0].set_ylabel("XZ")
figure.savefig("compare_denoisers.png")
