from ._errors import AcquisitionWarning, DivergenceError, InputError
from .acquisition.masks import random_masks
from .acquisition.simulation import simulate
from .analysis.assessment.measure import assess
from .analysis.metrics import psnr, ssim
from .analysis.tuning.search import tune
from .denoisers.registry import get_denoiser
from .io.results import save_result
from .io.settings_files import load_settings, save_settings
from .io.stacks import read_stack
from .solver.api import Solver, reconstruct
from .solver.result import Result
from .solver.settings import Settings
from .specimens.heart import heart_phantom
from .timelapse.api import reconstruct_recording
from .timelapse.heartbeats.average import average_beat
from .timelapse.heartbeats.rhythm import find_beats
from .timelapse.live.watch import watch
from .timelapse.preview import preview
from .training.finetune import adapt

__version__: str
__all__ = [
    "AcquisitionWarning",
    "DivergenceError",
    "InputError",
    "Result",
    "Settings",
    "Solver",
    "adapt",
    "assess",
    "average_beat",
    "find_beats",
    "get_denoiser",
    "heart_phantom",
    "load_settings",
    "preview",
    "psnr",
    "random_masks",
    "read_stack",
    "reconstruct",
    "reconstruct_recording",
    "save_result",
    "save_settings",
    "simulate",
    "ssim",
    "tune",
    "watch",
]
