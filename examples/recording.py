"""Reconstruct a recording (time-lapse) of a beating heart into an OME-Zarr store."""

import matplotlib.pyplot as plt

import cslsm

truth = [cslsm.heart_phantom((30, 64, 64), phase=time / 5) for time in range(5)]
masks = cslsm.random_masks(5, (64, 64))
shots = cslsm.simulate(truth, masks, photons=500, read_noise=2)  # (T, N, Y, X)

# Without `overwrite`, a second call resumes the store. The result is read when it is used.
volumes = cslsm.reconstruct_recording(shots, masks, "heart.ome.zarr", overwrite=True)
projections = volumes.max(axis=1).compute()  # (T, Y, X)

figure, axes = plt.subplots(2, 5, figsize=(10, 4.3), layout="constrained")
for time, (top, bottom) in enumerate(axes.T):
    top.imshow(shots[time, 3], cmap="gray", vmin=0, vmax=shots[:, 3].max())
    bottom.imshow(projections[time], cmap="gray", vmin=0, vmax=1)
    top.set_title(f"Time point {time}")
plt.setp(axes, xticks=[], yticks=[])
axes[0, 0].set_ylabel("One shot")
axes[1, 0].set_ylabel("Maximum projection")
figure.savefig("recording.png")
