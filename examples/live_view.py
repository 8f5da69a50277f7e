"""Watch a camera through pymmcore-plus. This one is simulated, and its masks go out of focus."""

import time

import matplotlib.pyplot as plt
import numpy as np
from pymmcore_plus.experimental.unicore import SimpleCameraDevice, UniMMCore

import cslsm

masks = cslsm.random_masks(15, (96, 96))
rig = {"period": 37.5, "scan": "sine", "bidirectional": True, "rolling_shutter": "center-out"}
hearts = 10 * [cslsm.heart_phantom((38, 96, 96))]
sharp, soft = (
    cslsm.simulate(hearts, masks, photons=400, read_noise=2, blur=blur, **rig)[5:25]
    for blur in (0, 0.7)
)


class SimulatedCamera(SimpleCameraDevice):
    """With a real microscope, load its configuration in place of this."""

    shots = sharp
    count = 0

    def get_exposure(self):
        return 5.0

    def set_exposure(self, exposure):
        raise NotImplementedError

    def sensor_shape(self):
        return masks.shape[1:]

    def dtype(self):
        return np.uint16

    def snap(self, buffer):
        time.sleep(self.get_exposure() / 1000)
        buffer[...] = 400 * self.shots[self.count % len(self.shots)] + 100
        self.count += 1
        return {}


def frames(core):
    """Yield every frame of the running acquisition."""
    while core.isSequenceRunning() or core.getRemainingImageCount():
        if core.getRemainingImageCount():
            yield core.popNextImage()
        else:
            time.sleep(0.001)


camera = SimulatedCamera()
core = UniMMCore()
core.loadPyDevice("Camera", camera)
core.initializeDevice("Camera")
core.setCameraDevice("Camera")
core.startContinuousSequenceAcquisition()

views = []
for view in cslsm.watch(frames(core), masks, dark=100, **rig):
    views.append(view)
    camera.shots = soft
    if view.mask_blur > 0.6:
        core.stopSequenceAcquisition()

figure, axes = plt.subplots(1, 2, figsize=(7, 4), layout="constrained")
for panel, view in zip(axes, (views[0], views[-1]), strict=True):
    panel.imshow(view.volume.max(axis=0), cmap="gray")
    panel.set_title(f"Volume {view.time}: blur of {view.mask_blur:.2f} pixels")
    panel.set_axis_off()
figure.savefig("live_view.png")
