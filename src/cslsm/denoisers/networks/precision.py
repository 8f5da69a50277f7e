"""Reduced precision, where the processor has it."""

import torch


def fast_precision(device: torch.device) -> torch.autocast:
    """Return a context that runs convolutions in bfloat16 on a CPU with instructions for it.

    Elsewhere torch emulates bfloat16, about twenty times slower than float32.
    """
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.autocast("cpu", torch.bfloat16, enabled=device.type == "cpu" and probe())
