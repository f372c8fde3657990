"""The memories of a model's noise W: a fixed bank of filters, and a trained GRU."""

import torch
from torch import Tensor, nn

from .base import Summary

_SPANS = (0.05, 0.5)  # of the factors' moving averages, as shares of the horizon
_FFT_ABOVE = 400  # steps; below, one matrix product is faster


class Bank(Summary):
    """Moving averages of the factors, then whitened Legendre moments of dW in the variable √(lag/T).

    The averages keep what moments of dW blur: a nonlinear past, or a sharp feature long ago. The layout is
    (average, factor), then (moment, noise).
    """

    kernel: Tensor  # (N, moments), by lag
    fading: Tensor  # (N, averages), by lag

    def __init__(self, steps: int, dt: float, noises: int, factors: int, moments: int) -> None:
        super().__init__()
        moments = min(moments, steps)
        self.of_factors = len(_SPANS) * factors
        self.size = self.of_factors + moments * noises
        lag = torch.arange(steps, dtype=torch.float64)
        u = 2 * ((lag + 0.25) / steps).sqrt() - 1
        kernel = torch.special.legendre_polynomial_p(u[:, None], torch.arange(moments, dtype=torch.float64))
        # Unit covariance on average over time: a lag is seen at a share 1 - lag/N of the times.
        weight = ((1 - lag / steps) * dt).sqrt()[:, None]
        q, r = torch.linalg.qr(kernel * weight)
        self.register_buffer("kernel", q * r.diagonal().sign() / weight)
        self.register_buffer("fading", (-lag[:, None] / steps / lag.new_tensor(_SPANS)).exp())

    def forward(self, dw: Tensor, s: Tensor) -> Tensor:
        totals = nn.functional.pad(self.fading[: len(s) - 1].cumsum(0), (0, 0, 1, 0), value=1.0)
        averages = _over_the_past(self.fading, s) / totals[:, None, :, None]
        return torch.cat([averages.flatten(2), _over_the_past(self.kernel, dw).flatten(2)], -1)

    def at(self, k: Tensor, dw: Tensor, s: Tensor) -> Tensor:
        lag = k - 1 - torch.arange(dw.shape[0], device=k.device)
        kernel, fading = (v[lag.clamp(min=0)] * (lag >= 0).to(v.dtype)[:, None] for v in (self.kernel, self.fading))
        pairs = (fading / fading.sum(0).clamp(min=1), s), (kernel, dw)
        return torch.cat([(weights.T @ v.transpose(0, 1)).flatten(1) for weights, v in pairs if v.shape[-1]], -1)[None]


def _over_the_past(kernel: Tensor, series: Tensor) -> Tensor:
    """Σ_{j<k} kernel[k−1−j]·series[j]: (N, R) and (K, B, c) -> (K, B, R, c)."""
    (times, batch, channels), count = series.shape, kernel.shape[1]
    if times > _FFT_ABOVE and channels:
        spectrum = torch.fft.rfft(kernel[:times].T, 2 * times)[:, None]
        pieces = [
            torch.fft.irfft(torch.fft.rfft(part, 2 * times)[:, None] * spectrum)[..., : times - 1]
            for part in series.permute(1, 2, 0).split(32 if series.is_cpu else batch)
        ]
        return nn.functional.pad(torch.cat(pieces), (1, 0)).permute(3, 0, 1, 2)
    if not channels:
        return series.new_zeros(times, batch, count, 0)
    index = torch.arange(times, device=series.device)
    lag = index[:, None] - index - 1
    toeplitz = kernel[lag.clamp(min=0)] * (lag >= 0)[..., None]
    return (toeplitz.transpose(1, 2).flatten(0, 1) @ series.flatten(1)).view(times, count, batch, -1).transpose(1, 2)


class Recurrent(Summary):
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
        inputs = torch.cat([past, past.cumsum(0) / self.root_steps, s], -1) if dw.shape[-1] else s
        # cuDNN would round to TF32, in the labels' backward pass too, which no guard around this call could reach.
        enabled, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
        try:
            return 3 * self.gru(inputs)[0][-dw.shape[0] :]
        finally:
            torch.backends.cudnn.enabled = enabled
