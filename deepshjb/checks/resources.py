"""Devices and memory: what is there, and whether a problem fits."""

import os
from pathlib import Path

import torch
from torch import Tensor

from ..errors import SettingsError
from ..problem import Problem
from ..settings import Settings

FEWEST_PATHS = 64  # in a pool, whatever the memory budget
_CPU_BUDGET_GB = 1.3  # so that a process, with torch itself, stays near 2 GB


def pick_device(name: str) -> torch.device:
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise SettingsError(f"device={name}, but torch finds no CUDA GPU. Use device=cpu or device=auto.")
    index = int(name.partition(":")[2] or torch.cuda.current_device())
    if index >= torch.cuda.device_count():
        raise SettingsError(f"device={name}, but the last GPU is cuda:{torch.cuda.device_count() - 1}.")
    return torch.device("cuda", index)


def total_memory(like: Tensor) -> float:
    """Bytes on the device of `like`; a container's limit counts."""
    if like.is_cuda:
        return torch.cuda.get_device_properties(like.device).total_memory
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16e9
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(total, int(text)) if text.isdigit() else total


def bytes_per_path(problem: Problem, settings: Settings, like: Tensor, factors: int) -> int:
    """The peak cost of one training path, its autograd graph included."""
    d, m, size = problem.state_dim, problem.common_dim, settings.network
    memory = {"bank": m * settings.memory.size + 2 * factors, "gru": 8 * settings.memory.size, "none": 0}
    numbers = 6 * (factors + memory[settings.memory.kind]) + size.width * (3 + 2 * size.depth)
    numbers += 36 * d + 10 * m + 2 * problem.private_dim + 6 * problem.controls.dim + 64
    return numbers * problem.steps * like.element_size()


def most_paths(problem: Problem, settings: Settings, like: Tensor, factors: int) -> int:
    """How many paths the memory budget allows at once."""
    default = 0.4 * total_memory(like) if like.is_cuda else _CPU_BUDGET_GB * 1e9
    budget = settings.memory_budget_gb * 1e9 if settings.memory_budget_gb else default
    return max(FEWEST_PATHS, int(budget // bytes_per_path(problem, settings, like, factors)))


def check_size(problem: Problem, settings: Settings, like: Tensor, factors: int = 0) -> None:
    """Refuse what cannot fit, by arithmetic alone."""
    paths = settings.paths or FEWEST_PATHS
    inputs = problem.state_dim + 3 * factors + problem.common_dim * settings.memory.size + settings.network.width
    pool = paths * bytes_per_path(problem, settings, like, factors)
    sizes = f"steps={problem.steps}, state_dim={problem.state_dim}, common_dim={problem.common_dim}"
    if settings.memory_budget_gb and pool > settings.memory_budget_gb * 1e9:
        raise SettingsError(
            f"memory_budget_gb={settings.memory_budget_gb} is too small: {paths} paths at {sizes} "
            f"need {pool / 1e9:.3g} GB. Raise it, or lower paths or steps."
        )
    need = pool + 64 * inputs**2  # the normal equations of the dense head
    if need > total_memory(like):
        raise SettingsError(
            f"{paths} paths at {sizes} need about {need / 1e9:.3g} GB, and this device has "
            f"{total_memory(like) / 1e9:.3g} GB. Lower steps, the dimension, paths or memory.size."
        )
