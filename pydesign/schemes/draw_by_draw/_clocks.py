"""Integrals for draw-by-draw sampling in one stratum, at any n.

Each unit has an exponential clock of rate p_i, and the first n to ring are the sample. At time
t the units have rung independently, with chances F = 1 − exp(−p t), so the count that have rung
has the generating function Φ = Π g, g = 1 − F + F ω. Its coefficients are read from sums over
roots of unity ω, and t is integrated out by the trapezoid rule in log t.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expn, factorial

from pydesign._arrays import Floats, Ints
from pydesign._limits import CACHED_CELLS

_NEGLIGIBLE = -40.0


def _log_tail(mean: float, count: float) -> float:
    """Chernoff's bound on the log chance that a count with this mean is as far out as `count`."""
    return count * np.log(max(mean, 1e-300) / count) + count - mean if count else -mean


def _times(p: Floats, n: int, least: int) -> tuple[Floats, float]:
    """Nodes from when `least` clocks could have rung to when more than n surely have."""
    step = 0.5 / np.sqrt(n + 3)
    low = np.log(n - 0.5)
    high = np.log(40 / p.min())
    while high - low > step:
        middle = (low + high) / 2
        early = -np.expm1(-p * np.exp(middle)).sum() < n - 0.5
        low, high = (middle, high) if early else (low, middle)
    first = last = low
    while True:
        rung = -np.expm1(-p * np.exp(first)).sum()
        if rung < least and _log_tail(rung, least) < _NEGLIGIBLE:
            break
        first -= 4 * step
    while True:
        silent = np.exp(-p * np.exp(last)).sum()
        rung = len(p) - silent
        if rung > n and min(_log_tail(rung, n), _log_tail(silent, len(p) - n)) < _NEGLIGIBLE:
            break
        last += 4 * step
    return np.exp(np.arange(first, last + step / 2, step)), step


class Nodes(NamedTuple):
    """Pairs of a time and a root, with the weight of each in the integral of [ω^k]."""

    time: Floats
    root: Floats
    weight: Floats

    def terms(self, p: Floats) -> tuple[Floats, Floats, Floats]:
        """g, r = F ω / g and b = p (1 − F) / g, as units × nodes."""
        times, which = np.unique(self.time, return_inverse=True)
        exponent = -np.outer(p, times)
        silent = np.exp(exponent)[:, which]
        rung = -np.expm1(exponent)[:, which] * self.root
        g = silent + rung
        inverse = 1 / g
        return g, rung * inverse, p[:, None] * silent * inverse

    def chunks(self, units: int) -> Iterator[Nodes]:
        size = max(1, CACHED_CELLS // units)
        for start in range(0, len(self.time), size):
            yield Nodes(*(part[start : start + size] for part in self))


def _nodes(p: Floats, n: int, least: int, power: int) -> Nodes:
    times, step = _times(p, n, least)
    parts = []
    for t in times:
        rung = -np.expm1(-p * t)
        spread = rung @ (1 - rung)
        order = int(min(len(p) + 1, abs(rung.sum() - power) + 10 * np.sqrt(spread) + 30)) | 1
        order = max(order, (power + 1) | 1) if order > len(p) else order
        angle = 2 * np.pi * np.arange(order // 2 + 1) / order
        angle = angle[(spread - 0.75) * (1 - np.cos(angle)) < -_NEGLIGIBLE]
        weight = np.where(angle > 0, 2, 1) * np.exp(-1j * power * angle) * t * step / order
        parts.append((np.full(len(angle), t), np.exp(1j * angle), weight))
    return Nodes(*map(np.concatenate, zip(*parts, strict=True)))


class Clocks:
    """π_i and π_ij, as integrals over the time of the (n + 1)-th ring."""

    def __init__(self, p: Floats, n: int) -> None:
        self._p, self.inclusion = p, np.zeros(len(p))
        nodes = _nodes(p, n, n + 1, n)
        weights, hazards = [], []
        for chunk in nodes.chunks(len(p)):
            g, r, b = chunk.terms(p)
            weights.append(chunk.weight * g.prod(axis=0))
            hazards.append(b.sum(axis=0))
            self.inclusion += ((r * (hazards[-1] - b)) @ weights[-1]).real
        self._nodes = nodes._replace(weight=np.concatenate(weights))
        self._hazard = np.concatenate(hazards)
        everyone = np.arange(len(p))
        self._matrix = self._pairs(everyone, everyone) if len(p) <= 64 else None

    def _pairs(self, i: Ints, j: Ints) -> Floats:
        joint = np.zeros((len(i), len(j)))
        done = 0
        for chunk in self._nodes.chunks(len(j)):
            hazard = self._hazard[done : done + len(chunk.time)]
            done += len(chunk.time)
            (_, r, b), (_, s, c) = chunk.terms(self._p[i]), chunk.terms(self._p[j])
            r = r * chunk.weight
            joint += ((r * (hazard - b)) @ s.T - r @ (s * c).T).real
        return joint

    def joint(self, i: Ints, j: Ints) -> Floats:
        return self._pairs(i, j) if self._matrix is None else self._matrix[i[:, None], j]

    def cross(self, z: Floats) -> float:
        """Σ_{i≠j} π_ij z_i z_j, without the pairs."""
        total = 0.0
        for chunk in self._nodes.chunks(len(z)):
            _, r, b = chunk.terms(self._p)
            rz = r * z[:, None]
            first = rz.sum(axis=0)
            second = (rz * b).sum(axis=0)
            plain = first**2 - (rz * rz).sum(axis=0)
            hazardous = (rz * rz * b).sum(axis=0)
            pairs = b.sum(axis=0) * plain - 2 * (first * second - hazardous)
            total += (pairs @ chunk.weight).real
        return total


def _differences(z: Floats) -> Callable[[Floats, Floats], Floats]:
    """Δ(u, v) = Σ_i Σ_j u_i v_j (z_i − z_j)², for each column of u and v, in linear time."""
    powers = np.array([np.ones(len(z)), z, z * z])

    def delta(u: Floats, v: Floats) -> Floats:
        a, b = powers @ u, powers @ v
        return a[2] * b[0] - 2 * a[1] * b[1] + a[0] * b[2]

    return delta


def _scaled_e2(t: Floats) -> Floats:
    """e^t E₂(t)."""
    k = np.arange(1, 10)[:, None]
    near = np.minimum(t, 500)
    far = np.maximum(t, 500)
    series = (-factorial(k) * (-1 / far) ** k).sum(axis=0)
    return np.where(t < 500, np.exp(near) * expn(2, near), series)


def inverse_variance(p: Floats, n: int, y: Floats) -> float:
    """The variance of Sampford's estimator under inverse sampling: Pathak's (1964) (14)."""
    z = y / p - y.sum()
    if n == 1:
        return float(p @ z**2)
    delta, total = _differences(z), 0.0
    for chunk in _nodes(p, n, n - 1, n - 2).chunks(len(p)):
        g, _, b = chunk.terms(p)
        u = p[:, None] / g
        pairs = b.sum(axis=0) * delta(u, u) / 2 - delta(u * b, u)
        total += (pairs * g.prod(axis=0) @ (chunk.weight * _scaled_e2(chunk.time))).real
    return total


def des_raj_variance(p: Floats, n: int, y: Floats) -> float:
    """The variance of Des Raj's estimator: a pair counts until one of its units is drawn."""
    z = y / p - y.sum()
    delta, saved = _differences(z), 0.0
    times, step = _times(p, n, 1)
    for t in times if n > 1 else ():
        rung = -np.expm1(-p * t)
        e = p * np.exp(-p * t)
        reach = rung.sum() + 10 * np.sqrt(rung @ (1 - rung)) + 30
        if reach < n:
            value = (n - 1 - rung.sum()) * delta(p * e, e)
            value += delta(p * e * rung, e) + delta(p * e, e * rung)
        else:
            order = int(min(len(p) + 1, reach)) | 1
            roots = np.exp(2j * np.pi * np.arange(order // 2 + 1) / order)
            values = []
            for chunk in Nodes(np.full(len(roots), t), roots, roots).chunks(len(p)):
                g, _, b = chunk.terms(p)
                values.append(g.prod(axis=0) * delta(p[:, None] * b, b))
            coefficients = np.fft.irfft(np.concatenate(values).conj(), order)[: n - 1]
            value = coefficients @ np.arange(n - 1, 0, -1)
        saved += value * t * step
    return float(n * (p @ z**2) - saved) / n**2
