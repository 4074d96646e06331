"""True variances of post-cluster totals after a simple random sample of rows (Ghosh 1963)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pydesign._arrays import Floats, Ints, divide


@dataclass(frozen=True, eq=False)
class Groups:
    """A population's groups. Every method gives a moment of the estimated total."""

    rows: Floats
    mean: Floats
    squares: Floats  # about the group's mean

    @classmethod
    def of(cls, y: Floats, group: Ints) -> Groups:
        rows = np.bincount(group).astype(float)
        mean = np.bincount(group, y) / rows
        return cls(rows, mean, np.bincount(group, (y - mean[group]) ** 2))

    @property
    def size(self) -> float:
        return float(self.rows.sum())

    @property
    def grand_mean(self) -> float:
        return float(self.rows @ self.mean) / self.size

    @property
    def spread(self) -> float:
        """S², with divisor N − 1."""
        between = self.rows @ (self.mean - self.grand_mean) ** 2
        return float(divide(self.squares.sum() + between, self.size - 1))

    @property
    def within(self) -> Floats:
        return divide(self.squares, self.rows - 1)

    def centred(self) -> Groups:
        return Groups(self.rows, self.mean - self.grand_mean, self.squares)

    def simple(self, n: Any) -> Any:
        return self.size**2 * (1 / n - 1 / self.size) * self.spread

    def _covariance(self, a: Floats, b: Floats, count: int) -> float:
        """Among `count` groups, of which those not listed are empty."""
        left, right = a.sum() / count, b.sum() / count
        return float(((a - left) @ (b - right) + (count - len(a)) * left * right) / count)

    def empty_kept(self, n: Any, m: Any, count: int) -> Any:
        """Ghosh's (1)."""
        big, totals, n = self.size, self.rows * self.mean, np.asarray(n, dtype=float)
        between = float(count) ** 2 * self._covariance(totals, totals, count) / max(count - 1, 1)
        terms = count * (big - n) * self.spread * (big - 1) / big
        terms = terms + (count - m) * ((n - 1) * between / big + (big - n) * self.grand_mean**2)
        return big**2 * terms / (m * n * max(big - 1, 1))

    def ratio_bias(self, n: int, m: int, count: int) -> float:
        """Ghosh's (3)."""
        residual = self._covariance(self.rows, self.rows * self.centred().mean, count)
        factor = (count - m) * (n - 1) / (m * n * max(count - 1, 1) * max(self.size - 1, 1))
        return -factor * residual * count**2

    def with_replacement(self, n: int, m: int) -> float:
        from scipy.special import gammaln

        big, others = self.size, np.maximum(self.size - self.rows, n)
        logs = (
            gammaln(others + 1) - gammaln(others - n + 1) - gammaln(big + 1) + gammaln(big - n + 1)
        )
        missed = np.exp(logs) * (big - self.rows >= n)
        second = (n - 1) * self.spread - self.within @ (n * self.rows / big - 1 + missed)
        return float(self.simple(n) + big**2 * second / (m * n))

    def work_if_skipped(self, n: int) -> float:
        return (n * min(n, len(self.rows)) + 2000) * float(np.minimum(self.rows, n).sum())

    def empty_skipped(self, n: int, m: int) -> float:
        """Group by group, gather P, E Σd, E Σd² and E (Σd)² by rows drawn and groups met."""
        from scipy.stats import binom

        most = min(n, len(self.rows))
        table = np.zeros((4, n + 1, most + 1))
        table[0, 0, 0] = 1
        for rows, mean, within in zip(self.rows, self.mean, self.within, strict=True):
            chance = binom.pmf(np.arange(min(rows, n) + 1), rows, n / self.size)
            grown = table * chance[0]
            for k in np.flatnonzero(chance[1:] > 1e-30) + 1:
                p, total, squares, square = table[:, : n + 1 - k, :-1] * chance[k]
                first = k * mean
                second = first**2 + k * (1 - k / rows) * within
                grown[:, k:, 1:] += [
                    p,
                    total + first * p,
                    squares + second * p,
                    square + 2 * first * total + second * p,
                ]
            table = grown
        p, _, squares, square = table[:, n]
        met = np.arange(most + 1)
        extra = divide(np.maximum(met - m, 0), m * (met - 1.0)) @ (met * squares - square)
        return float(self.simple(n) + (self.size / n) ** 2 * extra / p.sum())
