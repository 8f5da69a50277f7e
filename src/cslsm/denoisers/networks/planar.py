"""DnCNN, FFDNet and DRUNet, with the parameter names of the published files.

Each maps images (B, 1, Y, X) and a noise level to clean images, and takes its size as arguments,
so that one class loads both the published and the narrower bundled weights.
"""

from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class DnCNN(nn.Module):
    """DnCNN (Zhang et al. 2017). It knows one noise level, so the image is scaled to meet it."""

    TRAINED_SIGMA = 25 / 255

    def __init__(self, width: int = 64, depth: int = 17) -> None:
        super().__init__()
        self.model = _chain(1, width, depth, 1)

    @classmethod
    def sized_for(cls, state: Mapping[str, Tensor]) -> Self:
        return cls(len(state["model.0.weight"]), len(state) // 2)

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        gain = self.TRAINED_SIGMA / sigma
        noise: Tensor = self.model(image * gain)
        return image - noise / gain


class FFDNet(nn.Module):
    """FFDNet (Zhang et al. 2018). It works at half resolution, with σ as a fifth channel."""

    def __init__(self, width: int = 64, depth: int = 15) -> None:
        super().__init__()
        self.model = _chain(5, width, depth, 4)

    @classmethod
    def sized_for(cls, state: Mapping[str, Tensor]) -> Self:
        return cls(len(state["model.0.weight"]), len(state) // 2)

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        planes = _with_sigma(F.pixel_unshuffle(pad_to(image, 2), 2), sigma)
        return F.pixel_shuffle(self.model(planes), 2)[..., : image.shape[-2], : image.shape[-1]]


class DRUNet(nn.Module):
    """DRUNet (Zhang et al. 2021): a residual U-Net without biases, with σ as a second channel."""

    def __init__(self, widths: Sequence[int] = (64, 128, 256, 512), blocks: int = 4) -> None:
        super().__init__()

        def stage(width: int) -> list[nn.Module]:
            return [_Residual(width) for _ in range(blocks)]

        def down(fine: int, coarse: int) -> nn.Module:
            return nn.Sequential(*stage(fine), nn.Conv2d(fine, coarse, 2, 2, bias=False))

        def up(fine: int, coarse: int) -> nn.Module:
            return nn.Sequential(nn.ConvTranspose2d(coarse, fine, 2, 2, bias=False), *stage(fine))

        self.m_head = nn.Conv2d(2, widths[0], 3, padding=1, bias=False)
        self.m_down1, self.m_down2, self.m_down3 = map(down, widths, widths[1:])
        self.m_body = nn.Sequential(*stage(widths[3]))
        self.m_up1, self.m_up2, self.m_up3 = map(up, widths, widths[1:])
        self.m_tail = nn.Conv2d(widths[0], 1, 3, padding=1, bias=False)

    @classmethod
    def sized_for(cls, state: Mapping[str, Tensor]) -> Self:
        stages = ("m_down1", "m_down2", "m_down3", "m_body")
        widths = [len(state[f"{stage}.0.res.0.weight"]) for stage in stages]
        return cls(widths, sum(key.startswith("m_body.") for key in state) // 2)

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        x1 = self.m_head(_with_sigma(pad_to(image, 8), sigma))
        x2 = self.m_down1(x1)
        x3 = self.m_down2(x2)
        x4 = self.m_down3(x3)
        x = self.m_up3(self.m_body(x4) + x4)
        x = self.m_up2(x + x3)
        x = self.m_up1(x + x2)
        clean: Tensor = self.m_tail(x + x1)
        return clean[..., : image.shape[-2], : image.shape[-1]]


def pad_to(images: Tensor, multiple: int) -> Tensor:
    """Repeat the last row and column of (B, C, Y, X) until both sizes divide by `multiple`."""
    rows, columns = (-size % multiple for size in images.shape[-2:])
    return F.pad(images, (0, columns, 0, rows), mode="replicate") if rows or columns else images


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.res = _chain(width, width, 2, width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        change: Tensor = self.res(x)
        return x + change


def _chain(inputs: int, width: int, depth: int, outputs: int, bias: bool = True) -> nn.Sequential:
    sizes = [inputs, *[width] * (depth - 1), outputs]
    layers: list[nn.Module] = []
    for index in range(depth):
        layers += [nn.Conv2d(sizes[index], sizes[index + 1], 3, padding=1, bias=bias)]
        layers += [nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1])


def _with_sigma(planes: Tensor, sigma: Tensor) -> Tensor:
    joined = torch.cat([planes, sigma.expand_as(planes[:, :1])], 1)
    return joined.contiguous(memory_format=torch.channels_last)
