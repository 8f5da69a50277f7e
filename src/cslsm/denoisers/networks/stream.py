"""Taking a volume through a 3D network a few slices at a time, with the result of the whole."""

from collections.abc import Hashable

import torch
from torch import Tensor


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
        queue, done = self._queues.setdefault(key, []), 0
        queue.append(x)
        while done < late.shape[2]:
            count = min(queue[0].shape[2], late.shape[2] - done)
            late[:, :, done : done + count] += queue[0][:, :, :count]
            done, rest = done + count, queue[0][:, :, count:]
            queue[:1] = [rest] if rest.shape[2] else []
        return late


def _join(*chunks: Tensor) -> Tensor:
    """Concatenate along depth with the channels last, as plain copies of memory."""
    return torch.cat([chunk.movedim(1, -1) for chunk in chunks], 1).movedim(-1, 1)
