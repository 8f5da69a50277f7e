"""Loading a network, and running it on NumPy arrays."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from cslsm._errors import InputError
from cslsm._resources import Item, for_each
from cslsm._types import Floats
from cslsm.denoisers.networks.volumetric import VolumetricNet
from cslsm.denoisers.weights import find_weights

Maker = Callable[[Mapping[str, torch.Tensor]], torch.nn.Module]
"""Returns a network of the size that some weights have."""
MAX_PARALLEL = 4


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
            self._share /= 4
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
    """Return the named device, or for "auto" a GPU if there is one."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.mps.is_available(), "cpu": True}
    if name == "auto":
        name = next(device for device, found in present.items() if found and not _fault(device))
    if not present.get(name):
        raise InputError(f"This torch finds no {name} device. Use the device 'cpu' or 'auto'.")
    if fault := _fault(name):
        raise InputError(f"This torch cannot run on the {name} device ({fault}). Use 'cpu'.")
    return torch.device(name)


@functools.cache
def _fault(device: str) -> str | None:
    """torch finds cards that are too old or too new for its kernels, so try one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            ones = torch.ones(1, 1, 3, 3, device=device)
            torch.nn.functional.conv2d(ones, ones).item()
    except (AssertionError, RuntimeError) as error:
        return str(error).strip().splitlines()[0]
    return None


@functools.lru_cache(maxsize=4)
def _load(make: Maker, name: str, path: Path, modified: int, device: torch.device) -> Any:
    try:
        if path.suffix == ".safetensors":
            state = safetensors.torch.load_file(path)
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
    network = network.eval().to(device, torch.float32)
    for parameter in network.parameters():
        if layout := {4: torch.channels_last, 5: torch.channels_last_3d}.get(parameter.ndim):
            parameter.data = parameter.data.contiguous(memory_format=layout)
    return network


def fast_precision(device: torch.device) -> torch.autocast:
    """Return a context that runs convolutions in bfloat16 on a CPU with instructions for it.

    Elsewhere torch emulates bfloat16, about twenty times slower than float32.
    """
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.autocast("cpu", torch.bfloat16, enabled=device.type == "cpu" and probe())
