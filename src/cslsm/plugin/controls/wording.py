"""The labels of the settings' controls, and messages that name those in place of flags."""

import re

MICROSCOPE = {
    "dark": ("Dark level", "counts, auto, or a file"),
    "align": ("Registration", "Register masks"),
    "mirror_size": ("Pixels per mirror", "masks as on the camera"),
    "mask_order": ("Mask order", "as given, or 2 3 4 0 1"),
    "reverse_masks": ("Odd shots", "Masks reversed"),
    "saturation": ("Saturation", "detected"),
    "rolling_shutter": ("Rolling shutter", "none"),
    "readout": ("Readout time", "1 frame"),
    "scan": ("Scan", ""),
    "bidirectional": ("Direction", "Back and forth"),
    "shots_per_volume": ("Shots per volume", "all"),
    "skip_slices": ("Skip slices", "0"),
    "period": ("Period, slices", "no drift"),
    "dropped_frames": ("Dropped frames", "none"),
    "repeated_frames": ("Repeated frames", "none"),
    "voxel_size": ("Voxel, µm", "z y x, from the layer"),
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

_SWITCHES = ("align", "reverse_masks", "bidirectional")
_CONTROLS = {
    **{name: f"Advanced ▸ {texts[name in _SWITCHES]}" for name, texts in MICROSCOPE.items()},
    **{name: f"Advanced ▸ {label}" for name, (label, _) in METHOD.items()},
    "auto": "Calibrate",
    "binning": "Bin 2×2",
    "denoiser": "Advanced ▸ Own denoiser",
    "dtype": "Stored as",
    "times": "Time points",
    "workers": "Workers",
}
_FLAG = re.compile(r"(?<![^ (])--([a-z][a-z-]*[a-z])\b( (?=\d|auto|sine|cpu|uint|[a-z]+-))?")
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


def without_advice(message: str) -> str:
    """Leave out the sentences, after the first, that name a flag. A button stands for them."""
    first, *others = re.split(r"(?<=\.) (?=[A-Z])", message)
    return " ".join([first, *(sentence for sentence in others if "--" not in sentence)])
