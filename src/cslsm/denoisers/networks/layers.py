"""What the 3D networks share. Tensors are (B, C, Z, Y, X), with the channels last in memory."""

from collections.abc import Hashable

import torch
from torch import Tensor
from torch.nn import functional as F


def convolve(x: Tensor, weight: Tensor, padding: tuple[int, ...]) -> Tensor:
    """Convolve, with `padding` zeros round the block.

    On a CPU, torch takes a few slices of float32 for too small a job for oneDNN, however wide they
    are, and uses a kernel that is several times slower. So oneDNN is asked for by name.
    """
    ones = (1, 1, 1)
    if x.is_cpu and torch.backends.mkldnn.is_available() and not torch.is_autocast_enabled("cpu"):
        y = torch.mkldnn_convolution(x, weight, None, padding, ones, ones, 1)
        if y.requires_grad:  # oneDNN would reorder the gradient twice, and hand it on as it came
            y.register_hook(lambda grad: grad.contiguous(memory_format=torch.channels_last_3d))
        return y
    if x.is_mps:  # it convolves wrongly with other than contiguous weights (pytorch#192212)
        x = x.contiguous()
        weight = weight.contiguous()
    return F.conv3d(x, weight, padding=padding)


def fold(x: Tensor) -> Tensor:
    """Turn (B, C, Z, 2Y, 2X) into (B, 4C, Z, Y, X), several times faster than pixel_unshuffle."""
    return x.unflatten(4, (-1, 2)).unflatten(3, (-1, 2)).permute(0, 1, 4, 6, 2, 3, 5).flatten(1, 3)


def unfold(x: Tensor) -> Tensor:
    """Undo `fold`."""
    return x.unflatten(1, (-1, 2, 2)).permute(0, 1, 4, 5, 2, 6, 3).flatten(5, 6).flatten(3, 4)


class Stream:
    """What a network holds over between consecutive chunks of one volume, (B, C, Z, Y, X).

    A layer that looks one slice ahead answers one slice late, and catches up in the last chunk.
    No slice is computed twice, and the activations stay small enough for the processor's cache.
    A new stream takes its first chunk for the whole volume, unless `last` is cleared.
    """

    def __init__(self) -> None:
        self.last = True
        self._held: dict[Hashable, Tensor] = {}
        self._queues: dict[Hashable, list[Tensor]] = {}

    def window(self, key: Hashable, x: Tensor, repeat_ends: bool = False) -> Tensor:
        """Return `x` after the two slices before it. Beyond the volume lies one slice of zeros."""

        def beyond(end: Tensor) -> Tensor:
            return end if repeat_ends else torch.zeros_like(end)

        before = self._held[key] if key in self._held else beyond(x[:, :, :1])
        x = _join(before, x, beyond(x[:, :, -1:])) if self.last else _join(before, x)
        self._held[key] = x[:, :, -2:].clone()
        return x

    def delay(self, key: Hashable, x: Tensor, late: Tensor) -> Tensor:
        """Queue `x`, and return the slices of the queue that `late` has now reached."""
        if key in self._held:
            x = _join(self._held.pop(key), x)
        count = late.shape[2]
        if count < x.shape[2]:
            self._held[key] = x[:, :, count:].clone()
        return x[:, :, :count]

    def add_delayed(self, key: Hashable, x: Tensor, late: Tensor) -> Tensor:
        """Return `late + delay(key, x, late)`, in the memory of `late`."""
        queue = self._queues.setdefault(key, [])
        done = 0
        queue.append(x)
        while done < late.shape[2]:
            count = min(queue[0].shape[2], late.shape[2] - done)
            late[:, :, done : done + count] += queue[0][:, :, :count]
            done = done + count
            rest = queue[0][:, :, count:]
            queue[:1] = [rest] if rest.shape[2] else []
        return late


def _join(*chunks: Tensor) -> Tensor:
    """Concatenate along depth with the channels last, as plain copies of memory."""
    return torch.cat([chunk.movedim(1, -1) for chunk in chunks], 1).movedim(-1, 1)
