"""Where the nodes of an axis go: on the values that paths return to, and between them as densely as paths gather."""

from typing import NamedTuple

import torch
from torch import Tensor

_CELLS = 24  # of a sample's histogram
_RARE = 0.002  # of a sample: so much at each end may be left outside
_ATOMS, _REPEATS = 0.7, 3  # the share of nodes that may go to repeated values, and how often these must occur
_SAME = 2e-5  # of the range: values this near differ by rounding


class Shares(NamedTuple):
    """Of an axis's nodes, relative to those that follow the two samples."""

    far: float
    even: float  # see `_even`


def distinct(values: Tensor) -> tuple[Tensor, Tensor]:
    """The finite `values` (n,) up to rounding, in rising order, and how often each occurs."""
    values = values[values.isfinite()].sort().values
    if not len(values):
        return values.new_zeros(1), values.new_ones(1, dtype=torch.long)
    usual = values[len(values) * 9 // 10] - values[len(values) // 10]
    near = torch.minimum(_SAME * usual, 1e3 * _SAME * values[1:].abs().clamp(min=_SAME * usual))
    new = values.diff() > near + 8 * torch.finfo(values.dtype).eps * values[1:].abs()
    counts = torch.nn.functional.pad(new, (1, 0)).cumsum(0).bincount()
    return values[counts.cumsum(0) - (counts + 1) // 2], counts


def spaced(samples: list[tuple[Tensor, float]], count: int, *, tails: bool = False) -> Tensor:
    """`count` rising points over sorted samples, each of which claims its share of them.

    Their density is the square root of the sample's, which suits linear interpolation and still reaches the tails.
    Unless those `tails` matter, a few very far values get no more than their share.
    """
    histograms = []
    for values, share in samples:
        ranks = torch.linspace(-1, 1, _CELLS + 1, device=values.device).mul(torch.pi / 2).sin().add(1) / 2
        edges = values[(ranks * (len(values) - 1)).round().long()].double()
        usual = (edges[_CELLS * 2 // 3] - edges[_CELLS // 3]) * (not tails)
        mass = (edges.diff().minimum(torch.where(usual > 0, usual / 2, torch.inf)) * ranks.diff()).sqrt().cumsum(0)
        histograms.append((edges, share * torch.nn.functional.pad(mass / mass[-1].clamp(min=1e-300), (1, 0))))
    edges = torch.cat([edges for edges, _ in histograms]).sort().values
    mass = torch.stack([_interpolate(edges, *histogram) for histogram in histograms]).sum(0)
    points = _interpolate(mass[-1] * torch.linspace(0, 1, count).to(mass), mass, edges)
    points[0], points[-1] = edges[0], edges[-1]
    return points.to(samples[0][0].dtype)


def _interpolate(x: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    cell = torch.bucketize(x, nodes[1:-1])
    share = ((x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])).nan_to_num(0.0).clamp(0, 1)
    return torch.lerp(values[cell], values[cell + 1], share)


def nearest(points: Tensor, among: Tensor) -> Tensor:
    """For each of the points, the nearest of the sorted values `among`."""
    return among[torch.bucketize(points, (among[1:] + among[:-1]) / 2)]


def place(near: Tensor, far: Tensor, count: int, most_levels: int, shares: Shares, logarithmic: bool) -> list[Tensor]:
    """About `count` nodes of one axis at each time, from samples (N, B) `near` the policy's paths and `far` off."""
    values, counts = distinct(far.flatten())
    # Full moves meet the same levels at other times too, and one time has too few paths to show them all.
    often = counts.topk(min(most_levels, len(counts)))
    levels = values[often.indices[often.values >= max(_REPEATS, len(far) // 2)]]
    even = _even(torch.cat([near, far], 1).flatten()) if shares.even else levels[:0]
    return [_nodes(*samples, levels, even, count, shares, logarithmic) for samples in zip(near, far)]


def _nodes(
    near: Tensor, far: Tensor, levels: Tensor, even: Tensor, count: int, shares: Shares, logarithmic: bool
) -> Tensor:
    values, counts = distinct(torch.cat([near, far]))
    if len(values) == 1:
        return torch.cat([values, values + values.abs().clamp(min=1) / 1024])
    if len(values) <= count:
        return values
    repeats = distinct(near)[1]
    if repeats[repeats >= _REPEATS].sum() > 0.95 * len(near):  # nothing lies between the values
        return _among(values, near, far, count, shares)
    levels = levels[(levels >= values[0]) & (levels <= values[-1])]
    often = counts.topk(int(_ATOMS * count))
    own = values[often.indices[often.values >= _REPEATS]]
    atoms = distinct(torch.cat([levels, own[: max(count // 4, len(own) - len(levels))]]))[0] if len(own) else own
    spans_decades = values[len(values) // 20] < 1e-3 * values[len(values) // 2]
    logarithmic, samples = bool(values[0] > 0 and (logarithmic or spans_decades)), []
    for sample, share in ((near, 1 - shares.far), (far, shares.far)):
        sample = sample[sample.isfinite()].sort().values
        cut = int(_RARE * len(sample)) * (not logarithmic)
        sample = sample[cut : len(sample) - cut]
        samples += [(sample.log() if logarithmic else sample, share)] * (len(sample) > 0)
    if len(even) and not logarithmic:
        samples.append((even, shares.even))
    between = spaced(samples, max(2, count // 4, count - len(atoms)))
    between = between.exp() if logarithmic else between
    if len(atoms):  # a sliver of a cell has a slope that is all rounding
        between = between[(nearest(between, atoms) - between).abs() > torch.gradient(between)[0] / 8]
    nodes = distinct(torch.cat([atoms, between]))[0]
    return nodes if len(nodes) > 1 else values[[0, -1]]


def _among(values: Tensor, near: Tensor, far: Tensor, count: int, shares: Shares) -> Tensor:
    """About `count` of the `values`, as densely as a root of their chances, but none twice.

    The ends of the `near` sample are among them, so that no chord to a far node reaches into it.
    """
    weight, edges = torch.zeros_like(values), (values[1:] + values[:-1]) / 2
    for sample, share in ((far, shares.far), (near, 1 - shares.far)):
        index = torch.bucketize(sample[sample.isfinite()], edges).sort().values
        root = index.bincount(minlength=len(values)) ** 0.4
        weight += share * root / root.sum().clamp(min=1)
    ends = index[[cut := int(_RARE * len(index)), -1 - cut]]
    weight[ends] = 0
    for _ in range(8):
        weight = (weight * (count - 2) / weight.sum()).clamp(max=1)
    taken = (weight.cumsum(0) + 0.5).floor().diff(prepend=weight[:1] * 0) > 0
    taken[ends] = True
    return values[taken] if taken.sum() > 1 else values[[0, -1]]


def share_out(near: Tensor, count: int) -> list[int]:
    """Nodes for each axis of samples (N, B, n), `count` as a geometric mean. One with more values gets more."""
    kinds = torch.tensor([max(len(distinct(v)[0]) for v in axis[len(axis) // 2 :: 4]) for axis in near.unbind(-1)])
    if kinds.min() <= 3:  # its few values have been allowed for
        return [count] * len(kinds)
    return (count * (kinds / kinds.log().mean().exp()).clamp(0.6, 2)).round().long().clamp(min=3).tolist()


def _even(values: Tensor) -> Tensor:
    """Evenly spaced points over the values of all times, and beyond them, unless a wall stands there.

    A hill that only skilled control reaches, or that lies in a gap between the nodes, would else stay unseen.
    """
    values = values[values.isfinite()].sort().values
    wall, tenth = len(values) // 1000, len(values) // 10
    bulk, last = values[[tenth, -1 - tenth]], values[[0, -1]]
    wide = bulk + bulk.diff() * 0.6 * values.new_tensor([-1, 1])
    ends = torch.where((values[[wall, -1 - wall]] == last) | (values[0] >= 0), wide.clamp(*last), wide)
    return torch.lerp(ends[0], ends[1], torch.linspace(0, 1, 4 * _CELLS).to(ends))
