"""Loading a network, and running it on NumPy arrays."""

import functools
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from cslsm._errors import InputError
from cslsm._resources import Item, for_each
from cslsm._types import Floats
from cslsm.denoisers.networks.precision import fast_precision
from cslsm.denoisers.weights import find_weights

_MOST_AT_ONCE = 4


class Runner:
    """A network on its device. Each call makes one trip there and one back."""

    def __init__(self, kind: Any, name: str, weights: str, device: str) -> None:
        self.device = choose_device(device)
        self.on_cpu = self.device.type == "cpu"
        path = find_weights(name, weights)
        self.network = _load(kind, path, path.stat().st_mtime_ns, self.device)
        # The bundled networks were trained in bfloat16. Others give their authors' exact numbers.
        self._reduced = weights == "bundled"

    def run(self, arrays: Sequence[Floats], *options: object) -> Floats:
        """Return `network(*arrays, *options)`."""
        precision = fast_precision(self.device) if self._reduced else nullcontext()
        with torch.inference_mode(), precision:
            tensors = (torch.from_numpy(array).to(self.device) for array in arrays)
            answer: Floats = self.network(*tensors, *options).float().cpu().numpy()
            return answer

    def for_each(self, work: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
        """Do `work`, which calls `run`, on all items, with `threads` threads in all.

        A thread to an item is faster than torch's threads within one, which wait for each other
        after every layer, above all when the viewer takes a core. Each item costs memory, though.
        """
        outer = min(threads, len(items), _MOST_AT_ONCE) if self.on_cpu else 1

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
        name = next(device for device, found in present.items() if found)
    if not present.get(name):
        raise InputError(f"This torch finds no {name} device. Use the device 'cpu' or 'auto'.")
    return torch.device(name)


@functools.lru_cache(maxsize=4)
def _load(kind: Any, path: Path, modified: int, device: torch.device) -> Any:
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
            network = kind.sized_for(state)
        network.load_state_dict(state, assign=True)
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError):
        raise InputError(
            f"{path} does not hold weights of {kind.__name__}: its keys or shapes are different."
        ) from None
    volumetric = any(parameter.ndim == 5 for parameter in network.parameters())
    layout = torch.channels_last_3d if volumetric else torch.channels_last
    return network.eval().to(device, torch.float32, memory_format=layout)
