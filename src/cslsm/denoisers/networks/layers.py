"""What the 3D networks share. Tensors are (B, C, Z, Y, X), with the channels last in memory."""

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
    return F.conv3d(x, weight, padding=padding)


def fold(x: Tensor) -> Tensor:
    """Turn (B, C, Z, 2Y, 2X) into (B, 4C, Z, Y, X), several times faster than pixel_unshuffle."""
    return x.unflatten(4, (-1, 2)).unflatten(3, (-1, 2)).permute(0, 1, 4, 6, 2, 3, 5).flatten(1, 3)


def unfold(x: Tensor) -> Tensor:
    """Undo `fold`."""
    return x.unflatten(1, (-1, 2, 2)).permute(0, 1, 4, 5, 2, 6, 3).flatten(5, 6).flatten(3, 4)
