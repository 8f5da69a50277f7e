"""Loading a network, and running it on NumPy arrays."""

import functools
import math
import os
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import safetensors.torch
import torch

from cslsm._errors import InputError
from cslsm._resources import GPU_WORKERS, Item, for_each
from cslsm._types import Floats
from cslsm.denoisers.networks.self_test import trial_results
from cslsm.denoisers.networks.tiling import NoRoomError
from cslsm.denoisers.networks.volumetric import VolumetricNet
from cslsm.denoisers.weights import find_weights

Maker = Callable[[Mapping[str, torch.Tensor]], torch.nn.Module]
"""Returns a network of the size that some weights have."""
MAX_PARALLEL = 4
_SAME = 0.01  # the relative error allowed of a device, which may round more than a CPU
_USE_CPU = "Use the device 'cpu' or 'auto'."
_USABLE = 0.8  # of the free memory. The rest is for the driver's workspaces and torch's rounding.
_LEAST_BUDGET = 2**20  # bytes
_ceilings: dict[str, float] = {}
"""For a device that has run out of memory, the budget to which this process keeps since."""


class _Weights(NamedTuple):
    """A file of weights as it is now, and the network that it is for."""

    make: Maker
    name: str
    path: Path
    modified: int

    @classmethod
    def find(cls, make: Maker, name: str, weights: str) -> "_Weights":
        path = find_weights(name, weights)
        return cls(make, name, path, path.stat().st_mtime_ns)


class Runner:
    """A network on its device. Each call makes one trip there and one back."""

    def __init__(self, make: Maker, name: str, weights: str, device: str) -> None:
        file = _Weights.find(make, name, weights)
        self.device = choose_device(device, file)
        self.on_cpu = self.device.type == "cpu"
        self.network = _load(file, self.device)
        # Ours bear bfloat16. Others give their authors' exact numbers.
        self._reduced = weights in ("bundled", "first") or isinstance(self.network, VolumetricNet)

    def run(self, arrays: Sequence[Floats | list[Floats]], *options: object) -> Floats:
        """Return `network(*arrays, *options)`."""
        precision = fast_precision(self.device) if self._reduced else nullcontext()
        with torch.inference_mode(), precision:
            tensors = map(self._sent, arrays)
            answer: Floats = self.network(*tensors, *options).float().cpu().numpy()
            return answer

    def send(self, array: np.ndarray) -> torch.Tensor:
        """Copy an array to the device."""
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.device)

    def receive(self, tensor: torch.Tensor, out: Floats) -> Floats:
        """Copy a tensor from the device into `out`."""
        torch.from_numpy(out).copy_(tensor)
        return out

    def free_memory(self) -> float:
        """Return the bytes that the device has to spare."""
        if self.device.type == "cuda":
            cached = torch.cuda.memory_reserved() - torch.cuda.memory_allocated()
            return torch.cuda.mem_get_info()[0] + cached
        free = psutil.virtual_memory().available / 2  # other devices share the host's memory
        if self.device.type == "mps":
            return min(
                free, torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
            )
        return free

    def fitting(self, work: Callable[[float], None]) -> None:
        """Call `work` with the bytes of the device's memory that it may take. A CPU has no limit.

        Windows' drivers and Apple's swap where memory runs out, so `work` must keep to that budget.
        If it fails all the same, it is called again with half, which later calls keep to.
        """
        if self.on_cpu:
            work(math.inf)
            return
        share = _USABLE / int(os.environ.get(GPU_WORKERS, 1))
        budget = min(share * self.free_memory(), _ceilings.get(self.device.type, math.inf))
        while budget >= _LEAST_BUDGET:
            try:
                work(budget)
            except NoRoomError:
                break
            except RuntimeError as error:  # on Apple's GPUs it has no class of its own
                if "out of memory" not in str(error).lower():
                    raise
            else:
                return
            budget /= 2
            _ceilings[self.device.type] = budget
            torch.cuda.empty_cache()
        _ceilings.pop(self.device.type, None)  # the user may now close something
        raise InputError(
            "The GPU has too little free memory, even for small pieces. Close what else uses it, "
            "or run on the CPU (--device cpu)."
        )

    def for_each(self, work: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
        """Do `work`, which calls `run`, on all items, with `threads` threads in all."""
        run_in_parallel(work, items, threads if self.on_cpu else 1)

    def _sent(self, array: Floats | list[Floats]) -> Any:
        if isinstance(array, list):
            return [self._sent(each) for each in array]
        return torch.from_numpy(array).to(self.device)


def run_in_parallel(work: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
    """Do `work`, which calls torch, on all items, with `threads` threads in all.

    A thread to an item is faster than torch's threads within one, which wait for each other after
    every layer, above all when the viewer takes a core. Each item costs memory, though.
    """
    outer = min(threads, len(items), MAX_PARALLEL)

    def on_its_share(item: Item) -> None:
        torch.get_num_threads()  # lets torch set up this thread first, or it would undo ours
        torch.set_num_threads(threads // outer)
        work(item)

    before = torch.get_num_threads()
    try:
        for_each(on_its_share, items, outer)
    finally:
        torch.set_num_threads(before)


def choose_device(name: str, weights: _Weights | None = None) -> torch.device:
    """Return the named device, or for "auto" a GPU if there is one that works.

    A GPU is tested with the `weights` that will run on it: by default, the bundled volumetric ones.
    """
    weights = weights or _Weights.find(_volumetric, "volumetric", "bundled")
    present = {"cuda": torch.cuda.is_available(), "mps": torch.mps.is_available(), "cpu": True}
    if name == "auto":
        for device in (device for device, found in present.items() if found):
            if device == "cpu" or not (fault := _fault(device, weights)):
                break
            _warn_once(f"The {device} device failed its test ({fault}), so the CPU is used.")
        if device == "cpu" and (advice := _cpu_build_advice()):
            _warn_once(f"The networks run on the CPU. {advice}")
        return torch.device(device)
    if not present.get(name):
        advice = _cpu_build_advice() if name == "cuda" else None
        raise InputError(f"This torch finds no {name} device. {advice or _USE_CPU}")
    if name != "cpu" and (fault := _fault(name, weights)):
        raise InputError(f"The {name} device failed its test ({fault}). {_USE_CPU}")
    return torch.device(name)


def _cpu_build_advice() -> str | None:
    if torch.version.cuda or torch.version.hip or not shutil.which("nvidia-smi"):
        return None
    return (
        "An NVIDIA driver is installed, but this is a CPU build of torch, as pip gives on Windows. "
        "Install the CUDA build with the command from https://pytorch.org/get-started/locally/."
    )


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@functools.cache
def _fault(device: str, weights: _Weights) -> str | None:
    """Say how a device fails the tiny jobs of these weights, if it does."""
    expected = _trial(torch.device("cpu"), weights)
    try:
        found = _trial(torch.device(device), weights)
    except (AssertionError, NotImplementedError, RuntimeError, TypeError) as error:
        return str(error).strip().partition("\n")[0] or type(error).__name__
    for theirs, ours in zip(found, expected, strict=True):
        difference = float((theirs - ours).norm() / ours.norm())
        if not difference < _SAME:  # so NaN fails too
            return f"its result differs from the CPU's by {difference:.1%}"
    return None


def _trial(device: torch.device, weights: _Weights) -> list[torch.Tensor]:
    with warnings.catch_warnings(action="ignore"):
        return trial_results(_load(weights, device), device)


def bundled_network() -> VolumetricNet:
    """Return a new copy of the bundled volumetric network, to be trained."""
    net = VolumetricNet()
    net.load_state_dict(safetensors.torch.load(find_weights("volumetric", "bundled").read_bytes()))
    return net


def _volumetric(state: Mapping[str, torch.Tensor]) -> VolumetricNet:
    return VolumetricNet()


@functools.lru_cache(maxsize=4)
def _load(weights: _Weights, device: torch.device) -> Any:
    make, name, path, _ = weights
    try:
        if path.suffix == ".safetensors":
            # Read whole, since Windows cannot replace a file that is mapped.
            state = safetensors.torch.load(path.read_bytes())
        else:
            state = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch and safetensors have many ways to say it
        raise InputError(
            f"{path} is damaged, or holds more than tensors, and was not loaded as weights."
        ) from None
    try:
        with torch.device("meta"):  # sizes claimed by the file take no memory before they fit
            network = make(state)
        network.load_state_dict(state, assign=True)
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError):
        raise InputError(
            f"{path} does not hold weights of {name}: its keys or shapes are different."
        ) from None
    if not all(tensor.isfinite().all() for tensor in network.state_dict().values()):
        raise InputError(f"The weights in {path} hold NaN or infinite values. Train them again.")
    network = network.eval().to(device, torch.float32)
    # On MPS, convolutions with other than contiguous weights are wrong (pytorch#192212).
    for parameter in network.parameters():
        if device.type == "mps":
            parameter.data = parameter.data.contiguous()
        elif layout := {4: torch.channels_last, 5: torch.channels_last_3d}.get(parameter.ndim):
            parameter.data = parameter.data.contiguous(memory_format=layout)
    return network


def fast_precision(device: torch.device) -> torch.autocast:
    """Return a context that runs convolutions in bfloat16 on a CPU with instructions for it.

    Elsewhere torch emulates bfloat16, about twenty times slower than float32.
    """
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.autocast("cpu", torch.bfloat16, enabled=device.type == "cpu" and probe())
