"""Problems with stopping or a risk measure, and what is known of their values."""

import math

import torch

import deepshjb as ds


class Put(ds.Problem):
    """Longstaff and Schwartz's first put. The price is a factor, or `in_state`, driven by private noise."""

    def __init__(self, in_state=False, steps=50, spot=36.0, volatility=0.2):
        super().__init__(1.0, steps, int(in_state), int(not in_state), int(in_state), None, stopping=True)
        self.in_state, self.spot, self.volatility = in_state, spot, volatility

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        return self.spot * torch.exp((0.06 - self.volatility**2 / 2) * t + self.volatility * w)

    def drift(self, t, x, a, s):
        return 0.06 - self.volatility**2 / 2 + 0 * x

    def diffusion(self, t, x, s, dw, dw_private):
        return self.volatility * dw_private

    def stopping_reward(self, t, x, s):
        return torch.exp(-0.06 * t[..., 0]) * (40 - (self.spot * x.exp() if self.in_state else s)[..., 0]).relu()

    def terminal_reward(self, x, s):
        return self.stopping_reward(x.new_ones(1), x, s)

    def best(self, inner=40):
        """By a binomial tree with `inner` steps between the dates."""
        n = self.steps * inner
        up, ups = math.exp(0.2 / n**0.5), torch.arange(n + 1).double()
        chance, value = (math.exp(0.06 / n) - 1 / up) / (up - 1 / up), (40 - 36 * up ** (2 * ups - n)).relu()
        for k in reversed(range(n)):
            value = math.exp(-0.06 / n) * torch.lerp(value[:-1], value[1:], chance)
            value = value if k % inner else value.maximum(40 - 36 * up ** (2 * ups[: k + 1] - k))
        return float(value)


class Stakes(ds.Problem):
    """Free stakes on returns with the mean 0.1 and the spread 0.3."""

    def __init__(self, risk, steps=4):
        super().__init__(steps, steps, 1, 0, 1, ds.Box([-20.0], [20.0]), risk=risk)

    def initial_state(self, z):
        return 0 * z

    def transition(self, t, x, a, s, news):
        return x + a * (0.1 + 0.3 * news.dw_private)

    def terminal_reward(self, x, s):
        return x[..., 0]

    def best(self, risk):
        if isinstance(risk, ds.Entropic):
            return self.steps / 9 / (2 * risk.aversion)
        return ((1 + 1 / 9) ** self.steps - 1) / (4 * risk.aversion)


class Newsvendor(ds.Problem):
    """Order at 1, then sell at 3 to a demand that is uniform on [0, 100]."""

    concave = True

    def __init__(self, risk):
        super().__init__(1.0, 1, 1, 1, 0, ds.Box([0.0], [100.0]), risk=risk)

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        return 100 * torch.special.ndtr(w)

    def drift(self, t, x, a, s):
        return a

    def running_reward(self, t, x, a, s):
        return -a[..., 0]

    def terminal_reward(self, x, s):
        return 3 * torch.minimum(x, s)[..., 0]

    def best(self, risk):
        """Under CVaR: order the quantile 2·tail/3."""
        return 200 * risk.tail / 3


class TailHedge(ds.Problem):
    """The mean of the worse half of a call seller's results, under Heston. Back-propagation reaches −2.637."""

    def __init__(self):
        super().__init__(30 / 365, 30, 1, 2, 0, ds.Box([-2.0], [2.0]), risk=ds.CVaR(0.5))

    def initial_state(self, z):
        return 0 * z

    def factors(self, t, w):
        rows = [torch.stack([w[:, 0, 0] + 100, w[:, 0, 0] + 0.04], -1)]
        for dw in w.diff(dim=1).unbind(1):
            price, variance = rows[-1].unbind(-1)
            plus = variance.clamp(min=1e-8)
            shock = 2 * plus.sqrt() * (0.51**0.5 * dw[:, 1] - 0.7 * dw[:, 0])
            rows.append(
                torch.stack(
                    [price * (plus.sqrt() * dw[:, 0] - plus / 730).exp(), variance + (0.04 - plus) / 365 + shock], -1
                )
            )
        return torch.stack(rows, 1)

    def transition(self, t, x, a, s, news):
        return x + a * (news.s - s)[..., :1]

    def terminal_reward(self, x, s):
        return x[..., 0] - (s[..., 0] - 100).relu()


class Exchange(ds.Problem):
    """Hedge the option to give one asset for another, with both. Margrabe's formula gives its price and its deltas."""

    volatilities, correlation = (0.3, 0.2), 0.6

    def __init__(self, steps=30):
        super().__init__(0.25, steps, 1, 2, 0, ds.Box([-2.0, -2.0], [2.0, 2.0]))
        (one, two), rho = self.volatilities, self.correlation
        self.spread = (one**2 + two**2 - 2 * rho * one * two) ** 0.5

    def initial_state(self, z):
        return 0 * z + 100 * math.erf(self.spread * (self.horizon / 8) ** 0.5)

    def factors(self, t, w):
        sigma, rho = w.new_tensor(self.volatilities), self.correlation
        moves = torch.stack([w[..., 0], rho * w[..., 0] + (1 - rho**2) ** 0.5 * w[..., 1]], -1)
        return 100 * (sigma * moves - sigma**2 * t / 2).exp()

    def transition(self, t, x, a, s, news):
        return x + (a * (news.s - s)).sum(-1, keepdim=True)

    def terminal_reward(self, x, s):
        return -((x[..., 0] - (s[..., 0] - s[..., 1]).relu()) ** 2)

    def delta(self, t, x, s):
        width = self.spread * (self.horizon - t).sqrt()
        d = (s[:, :1] / s[:, 1:]).log() / width + width / 2
        return torch.cat([torch.special.ndtr(d), -torch.special.ndtr(d - width)], -1)
