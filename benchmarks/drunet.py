"""Check our DRUNet against spandrel's, on shared random weights of the published size.

pip install --no-deps spandrel einops && python benchmarks/drunet.py
"""

import sys
from unittest import mock

import torch

from cslsm.denoisers.networks.planar import DRUNet

# spandrel imports torchvision for other architectures, and DRUNet needs none of it.
for name in (
    "torchvision",
    *(
        f"torchvision.{part}"
        for part in ("ops", "transforms", "transforms.functional", "models", "utils")
    ),
):
    sys.modules[name] = mock.MagicMock()

from spandrel.architectures.DRUNet import DRUNet as Theirs  # noqa: E402

torch.manual_seed(0)
theirs, ours = Theirs(in_nc=2, out_nc=1).eval(), DRUNet().eval()
ours.load_state_dict(theirs.state_dict())
image, sigma = torch.rand(1, 1, 48, 64), torch.full((1, 1, 1, 1), 0.1)
with torch.no_grad():
    expected = theirs(torch.cat([image, sigma.expand_as(image)], 1))
    error = float((ours(image, sigma) - expected).abs().max() / expected.abs().max())
print(f"The largest difference is {error:.1e} of the largest value.")
sys.exit(error > 1e-4)
