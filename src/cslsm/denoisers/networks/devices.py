"""Loading a network, and running it on NumPy arrays."""

import functools
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import safetensors.torch
import torch

from cslsm._errors import InputError
from cslsm._resources import Item, for_each
from cslsm._types import Floats
from cslsm.denoisers.networks import iteration
from cslsm.denoisers.networks.volumetric import STAGES, NetworkInputs, VolumetricNet
from cslsm.denoisers.weights import find_weights

Maker = Callable[[Mapping[str, torch.Tensor]], torch.nn.Module]
"""Returns a network of the size that some weights have."""
MAX_PARALLEL = 4
_SAME = 0.01  # the relative error allowed of a device, which may round more than a CPU
_USE_CPU = "Use the device 'cpu' or 'auto'."


class Runner:
    """A network on its device. Each call makes one trip there and one back."""

    def __init__(self, make: Maker, name: str, weights: str, device: str) -> None:
        self.device = choose_device(device)
        self.on_cpu = self.device.type == "cpu"
        path = find_weights(name, weights)
        self.network = _load(make, name, path, path.stat().st_mtime_ns, self.device)
        # Ours bear bfloat16. Others give their authors' exact numbers.
        self._reduced = weights in ("bundled", "first") or isinstance(self.network, VolumetricNet)
        self._share = 1.0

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
        return psutil.virtual_memory().available / 2  # other devices share the host's memory

    def fitting(self, work: Callable[[float], None]) -> None:
        """Call `work` with the share of its usual pieces that the device has memory for."""
        while True:
            try:
                return work(self._share)
            except RuntimeError as error:  # on Apple's GPUs it has no class of its own
                if self.on_cpu or "out of memory" not in str(error).lower():
                    raise
            if self._share < 0.005:
                raise InputError(
                    "The GPU has too little free memory, even for small pieces. Close what else "
                    "uses it, or run on the CPU (--device cpu)."
                )
            self._share /= 2
            torch.cuda.empty_cache()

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


def choose_device(name: str) -> torch.device:
    """Return the named device, or for "auto" a GPU if there is one that works."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.mps.is_available(), "cpu": True}
    if name == "auto":
        for device in (device for device, found in present.items() if found):
            if device == "cpu" or not (fault := _fault(device)):
                break
            _warn_once(f"The {device} device failed its test ({fault}), so the CPU is used.")
        if device == "cpu" and (advice := _cpu_build_advice()):
            _warn_once(f"The networks run on the CPU. {advice}")
        return torch.device(device)
    if not present.get(name):
        advice = _cpu_build_advice() if name == "cuda" else None
        raise InputError(f"This torch finds no {name} device. {advice or _USE_CPU}")
    if name != "cpu" and (fault := _fault(name)):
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
def _fault(device: str) -> str | None:
    """Compare a tiny reconstruction with the CPU's.

    torch finds cards that are too old or too new for its kernels, and some drivers compute wrongly.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            expected, found = (_tiny_reconstruction(torch.device(name)) for name in ("cpu", device))
    except (AssertionError, NotImplementedError, RuntimeError, TypeError) as error:
        return str(error).strip().splitlines()[0]
    error_size = float((found - expected).norm() / expected.norm())
    return None if error_size < _SAME else f"its result differs from the CPU's by {error_size:.1%}"


def _tiny_reconstruction(device: torch.device) -> torch.Tensor:
    """Three shots of a blob, under a rolling shutter, through all stages of the bundled weights."""
    path = find_weights("volumetric", "bundled")
    net = _load(_volumetric, "volumetric", path, path.stat().st_mtime_ns, device)
    z, y, x = torch.meshgrid(*(torch.linspace(-2, 2, n) for n in (13, 16, 16)), indexing="ij")
    masks = torch.rand(4, 16, 16, generator=torch.Generator().manual_seed(0)).round()
    volume, masks = (-(z**2 + y**2 + x**2)).exp()[None].to(device), masks.to(device)
    weights = torch.tensor([0.7, 1, 1, 1, 0.3], device=device).view(5, 1, 1, 1)
    valid, first = torch.ones(1, 3, 1, 16, 16, device=device), torch.zeros(16, device=device).long()
    windows = masks[[0, 1, 2, 3, 0], None].expand(1, 3, -1, -1, -1, -1)
    operator = iteration.Operator(windows, valid, weights, first, (4, 13))
    shots, pattern = operator.forward(volume, volume), masks.repeat(4, 1, 1)[None, :13] - 0.5
    terms = iteration.Terms(operator, shots, 1e-4 * valid, 0.4 * valid, pattern, 0 * volume + 0.01)

    def network(inputs: NetworkInputs, stage: int) -> torch.Tensor:
        u = torch.cat([inputs.u[:, :1], inputs.u, inputs.u[:, -1:]], 1)
        return net(inputs._replace(u=u), torch.zeros(5, device=device), stage)

    with torch.inference_mode():
        state = iteration.opened(terms, operator.to_voxels(shots[:, :, 0]) / 2, net.schedule)
        *_, state = iteration.iterate(terms, state, network, net.schedule, range(STAGES))
    return state.v.cpu()


def bundled_network() -> VolumetricNet:
    """Return a new copy of the bundled volumetric network, to be trained."""
    net = VolumetricNet()
    net.load_state_dict(safetensors.torch.load(find_weights("volumetric", "bundled").read_bytes()))
    return net


def _volumetric(state: Mapping[str, torch.Tensor]) -> VolumetricNet:
    return VolumetricNet()


@functools.lru_cache(maxsize=4)
def _load(make: Maker, name: str, path: Path, modified: int, device: torch.device) -> Any:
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
