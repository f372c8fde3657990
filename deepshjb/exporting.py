"""Whether the code is being recorded for an exported graph, which must serve every step and batch size."""

import torch


def is_exporting() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()
