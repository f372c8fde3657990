"""What practitioners do with a battery: forecast the prices by ridge regression, and plan again each hour."""

import numpy as np

LAGS, HOURS, CAPACITY, EFFICIENCY = 168, 48, 4, 0.9


def _features(prices, rows):
    """The last `LAGS` prices up to each of `rows`, with its hour and weekday."""
    lags = prices[rows[:, None] - np.arange(LAGS)]
    return np.c_[lags, 100 * np.eye(24)[rows % 24], 100 * np.eye(7)[rows // 24 % 7]]


def _plan(forecasts):
    """The value (B, levels) of each whole level before the hours `forecasts` (B, n); such levels are enough."""
    value = np.zeros((len(forecasts), CAPACITY + 1))
    for price in forecasts.T[::-1]:
        value = _options(value, price).max(0)
    return value


def _options(later, price):
    """Discharge, wait or charge, at each level: (3, B, levels)."""
    edge = np.full_like(later[:, :1], -np.inf)
    sell, buy = np.c_[edge, later[:, :-1]] + EFFICIENCY * price[:, None], np.c_[later[:, 1:], edge] - price[:, None]
    return np.stack([sell, later, buy])


def replan(prices, trained_until, starts, ridge=1e4):
    """The reward (B,) of the windows that begin at the rows `starts`, with a forecast from the rows before a cut."""
    rows = np.arange(LAGS - 1, trained_until - HOURS)
    phi = _features(prices, rows)
    weights = np.linalg.solve(
        phi.T @ phi + ridge * np.eye(phi.shape[1]), phi.T @ prices[rows[:, None] + np.arange(1, HOURS)]
    )
    level, reward, windows = np.zeros(len(starts), dtype=int), np.zeros(len(starts)), np.arange(len(starts))
    for k in range(HOURS):
        price, later = prices[starts + k], _plan(_features(prices, starts + k) @ weights[:, : HOURS - 1 - k])
        move = _options(later, price)[:, windows, level].argmax(0) - 1
        level, reward = level + move, reward - price * np.where(move < 0, -EFFICIENCY, move)
    return reward


def foresight(prices, starts):
    return _plan(prices[starts[:, None] + np.arange(HOURS)])[:, 0]


def unbroken(prices, trained_until, ridge=1e4):
    """The rewards (n,) of every hour after the cut but the last, with the charge carried."""
    rows = np.arange(LAGS - 1, trained_until - HOURS)
    phi, later = _features(prices, rows), np.arange(trained_until, len(prices) - 1)
    weights = np.linalg.solve(
        phi.T @ phi + ridge * np.eye(phi.shape[1]), phi.T @ prices[rows[:, None] + np.arange(1, HOURS)]
    )
    moves, level, rewards = _options(_plan(_features(prices, later) @ weights), prices[later]).argmax(0) - 1, 0, []
    for price, row in zip(prices[later], moves):
        level, move = level + row[level], row[level]
        rewards.append(-price * (-EFFICIENCY if move < 0 else move))
    return np.array(rewards)


def unbroken_foresight(prices):
    return float(_plan(prices[None])[0, 0])
