"""The optimiser: Muon for the volumetric network's kernels, and Adam for the rest."""

from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.95
_WEIGHT_DECAY = 0.03
_PER_STAGE_WEIGHT = 0.5


class Optimiser:
    """Muon (Jordan et al. 2024) updates a kernel by its orthogonalised momentum.

    All stages of the volumetric network share an update from their summed gradient, which is less
    noisy, and each adds a smaller update from its own gradient.
    """

    def __init__(self, net: nn.Module) -> None:
        self._parameters = list(net.parameters())
        self._kernels = [p for p in self._parameters if p.ndim == 6 and p.shape[1] >= 16]
        self._momenta = [torch.zeros_like(kernel) for kernel in self._kernels]
        others = [p for p in self._parameters if all(p is not k for k in self._kernels)]
        self._adam = torch.optim.Adam(others, betas=(0.9, 0.99))

    def step(self, rate: float) -> None:
        """Apply the gradient, unless it is not finite, and clear it."""
        if nn.utils.clip_grad_norm_(self._parameters, 1).isfinite():
            self._descend(rate)
        for parameter in self._parameters:
            parameter.grad = None

    def _descend(self, rate: float) -> None:
        self._adam.param_groups[0]["lr"] = rate / 2
        self._adam.step()
        with torch.no_grad():
            for kernel, momentum in zip(self._kernels, self._momenta, strict=True):
                assert kernel.grad is not None
                momentum.lerp_(kernel.grad, 1 - _MOMENTUM)
                nesterov = kernel.grad.lerp(momentum, _MOMENTUM).flatten(2)
                updates = _orthogonal(torch.cat([nesterov.sum(0, keepdim=True), nesterov]))
                update = (
                    (updates[0] + _PER_STAGE_WEIGHT * updates[1:])
                    * 0.2
                    * max(updates.shape[1:]) ** 0.5
                )
                kernel.mul_(1 - rate * _WEIGHT_DECAY).sub_(rate * update.view_as(kernel))

    def state_dict(self) -> dict[str, Any]:
        return {"adam": self._adam.state_dict(), "momenta": self._momenta}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._adam.load_state_dict(state["adam"])
        self._momenta = state["momenta"]


def weights_of(net: nn.Module) -> dict[str, Tensor]:
    """Return a copy of the weights, to be saved. The large kernels lose nothing in 16 bits."""
    return {
        key: value.to(
            "cpu", torch.float16 if value.ndim == 6 else value.dtype, copy=True
        ).contiguous()
        for key, value in net.state_dict().items()
    }


def _orthogonal(matrices: Tensor) -> Tensor:
    """Bring the singular values of each matrix near 1, by Muon's quintic Newton–Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonal(matrices.mT).mT.contiguous()
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x
