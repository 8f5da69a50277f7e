"""Measure what two denoisers recover, from the shots and masks alone."""

import matplotlib.pyplot as plt

import cslsm

masks = cslsm.random_masks(10, (48, 48))
shots = cslsm.simulate(cslsm.heart_phantom((30, 48, 48)), masks, photons=200, read_noise=2)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
for axis, denoiser in zip(axes, ("tv", "volumetric"), strict=True):
    found = cslsm.assess(shots, masks, denoiser=denoiser)
    print(f"{denoiser}: {found.summary()}")

    for sigma in sorted({probe.sigma for probe in found.probes}):
        probes = [probe for probe in found.probes if probe.sigma == sigma]
        brightness = [probe.brightness for probe in probes]
        recovery = [probe.peak_recovery for probe in probes]
        axis.semilogx(brightness, recovery, "o-", label=f"{sigma:g}")
    axis.set(title=f"{denoiser}: held-out score {found.score:.1f} dB", xlabel="Probe brightness")
    axis.set_xticks(brightness, [f"{peak:.2g}" for peak in brightness])
    axis.minorticks_off()
axes[0].set(ylabel="Peak recovery", ylim=(0, 1.1))
figure.legend(handles=axes[0].lines, title="Probe σ, voxels", loc="outside right center")
figure.savefig("assess_without_truth.png")
