"""Causal summaries h_k of the common noise. Each maps dw (K, B, m) and s (K, B, k) to h (K, B, size)."""

import torch
from torch import Tensor, nn

from ..settings import Memory

_FFT_ABOVE = 400  # steps; below, one matrix product is faster


class NoMemory(nn.Module):
    """The policy sees only the current factors."""

    size = 0

    def forward(self, dw: Tensor, s: Tensor) -> Tensor:
        return dw[..., :0]

    def latest(self, dw: Tensor, s: Tensor) -> Tensor:
        """h at the last time only: (1, B, size)."""
        return self(dw, s)[-1:]


class Bank(NoMemory):
    """Whitened Legendre moments of dW in the variable √(lag/T), laid out as (moment, noise)."""

    kernel: Tensor

    def __init__(self, steps: int, dt: float, noises: int, moments: int) -> None:
        super().__init__()
        moments = min(moments, steps)
        self.size = moments * noises
        lag = torch.arange(steps, dtype=torch.float64)
        u = 2 * ((lag + 0.25) / steps).sqrt() - 1
        kernel = torch.special.legendre_polynomial_p(u[:, None], torch.arange(moments, dtype=torch.float64))
        # Unit covariance on average over time: a lag is seen at a share 1 - lag/N of the times.
        weight = ((1 - lag / steps) * dt).sqrt()[:, None]
        q, r = torch.linalg.qr(kernel * weight)
        self.register_buffer("kernel", q * r.diagonal().sign() / weight)

    def forward(self, dw: Tensor, s: Tensor) -> Tensor:
        times, batch, noises = dw.shape
        if times > _FFT_ABOVE:
            spectrum = torch.fft.rfft(self.kernel[:times].T, 2 * times)[:, None]
            pieces = [
                torch.fft.irfft(torch.fft.rfft(part, 2 * times)[:, None] * spectrum)[..., : times - 1]
                for part in dw.permute(1, 2, 0).split(32 if dw.is_cpu else batch)
            ]
            return nn.functional.pad(torch.cat(pieces).flatten(1, 2), (1, 0)).permute(2, 0, 1)
        index = torch.arange(times, device=dw.device)
        lag = index[:, None] - index - 1
        toeplitz = self.kernel[lag.clamp(min=0)] * (lag >= 0)[..., None]
        moments = toeplitz.transpose(1, 2).flatten(0, 1) @ dw.flatten(1)
        return moments.view(times, -1, batch, noises).transpose(1, 2).flatten(2)

    def latest(self, dw: Tensor, s: Tensor) -> Tensor:
        kernel = self.kernel[: len(dw) - 1].flip(0)
        return torch.einsum("jr,jbm->brm", kernel, dw[:-1]).flatten(1)[None]


class Recurrent(NoMemory):
    """A trained GRU over the increments, the level of W and the factors."""

    def __init__(self, steps: int, dt: float, noises: int, factors: int, size: int) -> None:
        super().__init__()
        self.size, self.root_dt, self.root_steps = size, dt**0.5, steps**0.5
        self.gru = nn.GRU(2 * noises + factors, size)
        with torch.no_grad():
            # Start the update gates at time scales from two steps to the whole horizon.
            scales = torch.logspace(0, 1, size, base=max(steps, 2))
            self.gru.get_parameter("bias_hh_l0")[size : 2 * size] = scales.log()

    def forward(self, dw: Tensor, s: Tensor) -> Tensor:
        past = torch.cat([torch.zeros_like(dw[:1]), dw[:-1]]) / self.root_dt
        return 3 * self.gru(torch.cat([past, past.cumsum(0) / self.root_steps, s], -1))[0]


def build_memory(settings: Memory, steps: int, dt: float, noises: int, factors: int) -> NoMemory:
    if settings.kind == "none" or noises == 0:
        return NoMemory()
    if settings.kind == "gru":
        return Recurrent(steps, dt, noises, factors, settings.size)
    return Bank(steps, dt, noises, settings.size)
