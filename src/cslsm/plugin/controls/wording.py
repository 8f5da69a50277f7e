"""The labels of the settings' controls, and messages that name those in place of flags."""

import re

from cslsm.acquisition.waveform import SHAPES

MICROSCOPE = {
    "dark": ("Dark level", "counts, auto, or a file"),
    "align": ("Registration", "Register masks"),
    "mirror_size": ("Pixels per mirror", "masks as on the camera"),
    "mask_order": ("Mask order", "as given, or 2 3 4 0 1"),
    "reverse_masks": ("Odd shots", "Masks reversed"),
    "saturation": ("Saturation", "detected"),
    "rolling_shutter": ("Rolling shutter", "none"),
    "readout": ("Readout time", "1 frame"),
    "exposure": ("Exposure", "1 frame"),
    "mask_latency": ("Mask latency", "0 mask periods"),
    "scan": ("Scan", ""),
    "waveform": ("Measured waveform", "a CSV file"),
    "scan_asymmetry": ("Scan asymmetry", "none"),
    "bidirectional": ("Direction", "Back and forth"),
    "shots_per_volume": ("Shots per volume", "all"),
    "skip_slices": ("Skip slices", "0"),
    "period": ("Period, slices", "no drift"),
    "dropped_frames": ("Dropped frames", "none"),
    "repeated_frames": ("Repeated frames", "none"),
    "crop": ("Crop", "top bottom left right"),
    "slice_timing": ("Slice timing", "Correct slice timing"),
    "voxel_size": ("Voxel, µm", "z y x, from the layer"),
    "depth_range": ("Depth of the sweep, µm", "unknown"),
    "volume_rate": ("Volumes per second", "from the layer"),
}
"""For each setting, its label and what it is called when it is unset."""
METHOD = {
    "weights": ("Weights", "bundled"),
    "preset": ("Preset", "ours"),
    "max_iter": ("Iterations", "default"),
    "tol": ("Tolerance", "default"),
    "sweep": ("Slice order", "default"),
    "boundary": ("Boundary", "default"),
    "scale": ("Intensity scale", "estimated"),
    "noisy": ("Camera noise", "detected"),
    "device": ("Device", ""),
    "threads": ("Threads", "all cores"),
}

_SWITCHES = ("align", "reverse_masks", "bidirectional", "slice_timing")
_CONTROLS = {
    **{name: f"Advanced ▸ {texts[name in _SWITCHES]}" for name, texts in MICROSCOPE.items()},
    **{name: f"Advanced ▸ {label}" for name, (label, _) in METHOD.items()},
    "auto": "Calibrate",
    "no_reverse_masks": "Advanced ▸ Masks reversed",
    "binning": "Bin 2×2",
    "denoiser": "Advanced ▸ Own denoiser",
    "dtype": "Stored as",
    "times": "Time points",
    "workers": "Workers",
}
_VALUE = "|".join([r"-?\d", "auto", "global", "cpu", "uint", "[a-z]+-", *SHAPES])
_FLAG = re.compile(rf"(?<![^ (])--([a-z][a-z-]*[a-z])\b( (?={_VALUE}))?")
_ONLY_FOR_THE_COMMAND = (
    r", or [\w ]+ \(--overwrite\)|, without --overwrite,|, or in napari under Advanced"
)


def for_the_window(message: str) -> str:
    """Name the control where a message names the command's flag, as in "(--dark auto)"."""

    def control(flag: re.Match[str]) -> str:
        name = _CONTROLS.get(flag[1].replace("-", "_"))
        return flag[0] if name is None else f"{name}: " if flag[2] else name

    message = re.sub(_ONLY_FOR_THE_COMMAND, "", message).replace("--binning 2", "--binning")
    message = re.sub(r"\(--[^()]*\)", lambda group: re.sub("(?<!,) --", ", --", group[0]), message)
    first, *others = re.split(r"(?<=,) (?=--)", message)
    later = (_FLAG.sub(control, part).removeprefix("Advanced ▸ ") for part in others)
    return " ".join([_FLAG.sub(control, first), *later])
