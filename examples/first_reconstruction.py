"""Simulate the shots of a heart, reconstruct it, and compare with the ground truth."""

import matplotlib.pyplot as plt

import cslsm

truth = cslsm.heart_phantom((40, 96, 96))  # (Z, Y, X)
masks = cslsm.random_masks(5, truth.shape[1:])  # R = 5 slices per shot
shots = cslsm.simulate(truth, masks, photons=500, read_noise=2)  # (8, Y, X)

volume = cslsm.reconstruct(shots, masks).volume
print(f"PSNR: {cslsm.psnr(truth, volume):.1f} dB")

figure, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
axes[0].imshow(masks[2], cmap="gray")
axes[1].imshow(shots[4], cmap="gray")
axes[2].imshow(volume[22], cmap="gray", vmin=0, vmax=truth[22].max())
axes[3].imshow(truth[22], cmap="gray", vmin=0, vmax=truth[22].max())
titles = "One of 5 masks", "Shot of slices 20 to 24", "Slice 22, reconstructed", "Ground truth"
for axis, title in zip(axes, titles, strict=True):
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("first_reconstruction.png")
