"""Sampford's (1967) scheme, Durbin's (1967) and maximum entropy: Poisson samples of size n.

Their probabilities are coefficients of Π(1 − p + p z). The usual recursions alternate in sign
and fail in floating point, so the coefficients are read from a sum over roots of unity.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from pydesign._arrays import Floats, Ints, starts
from pydesign.schemes._base import Scheme
from pydesign.schemes._draws import SizeLine
from pydesign.schemes._forms import PairFunction
from pydesign.schemes._frame import FrameArrays, Picks
from pydesign.schemes._messages import USE_SAMPFORD, require_two

_MOST_STEPS = 500


def poisson_of_size_n(frame: FrameArrays, p: Floats, rng: Generator, seeded: bool) -> Ints:
    """Repeat Poisson trials in each stratum until they give n units.

    If `seeded`, each try starts from one unit drawn ∝ p(1 − p), which makes it Sampford's scheme.
    The mean size is within 1 of n, so about one try in √(2π Σp(1 − p)) succeeds whatever p is.
    """
    # A unit is in if a Poisson process hits it, so a try costs about n steps and not N.
    process = SizeLine(frame, -np.log1p(-p))
    seeds = SizeLine(frame, p * (1 - p)) if seeded else None
    pending = np.arange(len(frame.n))
    found = []
    units = len(p)
    while len(pending):
        copies = int(np.clip(4000 // frame.n[pending].sum(), 1, 32))
        strata = np.repeat(pending, copies)
        attempt = np.repeat(np.arange(len(strata)), rng.poisson(process.length[strata]))
        hit = process.locate(strata[attempt], rng.random(len(attempt)), sort=copies == 1)
        keys = attempt * units + hit
        if seeds is not None:
            first = seeds.locate(strata, rng.random(len(strata)))
            keys = np.concatenate([keys, np.arange(len(strata)) * units + first])
        keys.sort(kind="stable")
        attempt, hit = np.divmod(keys[np.diff(keys, prepend=-1) > 0], units)
        fits = (np.bincount(attempt, minlength=len(strata)) == frame.n[strata]).reshape(-1, copies)
        accepted = fits & (np.cumsum(fits, axis=1) == 1)
        found.append(hit[accepted.ravel()[attempt]])
        pending = pending[~fits.any(axis=1)]
    return np.concatenate(found)


class Roots:
    """Each stratum's roots of unity z, with φ = z⁻ⁿ Π g_i times the root's weight in the sum.

    g_i = 1 − p_i + p_i z, a_i = p_i z / g_i, and S = Σ (1 − p_i) a_i.
    """

    def __init__(self, frame: FrameArrays, p: Floats) -> None:
        self.frame, self.p = frame, p
        spread = frame.sums(p * (1 - p))
        # By Bennett's inequality the aliased coefficients are below e⁻⁴⁰. Odd, so that no g is 0.
        order = np.minimum(9 * np.sqrt(spread) + 19, frame.count + 1).astype(int)[:, None] | 1
        k = np.arange(order.max() // 2 + 1)
        angle = 2 * np.pi * k / order
        matters = (k <= order // 2) & ((spread[:, None] - 1) * (1 - np.cos(angle)) < 42)
        width = matters.sum(axis=1).max()
        angle, matters = np.where(matters, angle, 0)[:, :width], matters[:, :width]
        self.z = np.exp(1j * angle)
        # A root stands for its conjugate too.
        self.phi = np.exp(-1j * angle * frame.n[:, None]) * matters * np.where(k[:width], 2, 1)
        self.s = np.empty_like(self.z)
        for strata, part in frame.chunks():
            units, count = p[part], frame.count[strata]
            first = starts(count)
            variance = units * (1 - units)
            for root in range(width):
                g = np.repeat(self.z[strata, root] - 1, count)
                g *= units
                g += 1
                self.phi[strata, root] *= np.multiply.reduceat(g, first)
                self.s[strata, root] = np.add.reduceat(variance / g, first)
        self.s *= self.z

    def each(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each root: φ and S by stratum, and a by unit."""
        for root in range(self.z.shape[1]):
            pz = self.p * self.frame.spread(self.z[:, root])
            yield self.phi[:, root], self.s[:, root], pz / (1 - self.p + pz)

    def of_block(self, units: Ints, strata: Ints) -> tuple[Floats, Floats]:
        """a_i and B_i = (1 − p_i)(1 − a_i) a_i, of shape (blocks, units, roots)."""
        p = self.p[units][:, :, None]
        pz = p * self.z[strata][:, None, :]
        inverse = 1 / (1 - p + pz)
        a = pz * inverse
        return a, (1 - p) ** 2 * inverse * a


def _real_product(left: Floats, right: Floats) -> Floats:
    """Re(left right') for stacks of complex matrices, as one real product."""
    return left.conj().view(float) @ right.view(float).swapaxes(1, 2)


class Sampford(Scheme):
    name = "sampford"
    words = "Sampford's PPS scheme"

    def series_constant(self, n: int) -> float:
        return 2.0 - n

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        return Picks(poisson_of_size_n(rest, self._inclusion(rest), rng, seeded=True))

    def _roots(self, rest: FrameArrays) -> tuple[Roots, Floats]:
        roots = rest.memo("sampford", lambda: Roots(rest, self._inclusion(rest)))
        return roots, (roots.phi * roots.s).real.sum(axis=1)

    def _joint(self, rest: FrameArrays) -> PairFunction:
        roots, norm = self._roots(rest)

        def joint(i: Ints, j: Ints) -> Floats:
            strata = rest.stratum[j[:, 0]]
            a, b = roots.of_block(j, strata)
            a_row, b_row = (a, b) if np.array_equal(i, j) else roots.of_block(i, strata)
            phi = (roots.phi[strata] / norm[strata, None])[:, None, :]
            first = phi * (a_row * roots.s[strata][:, None, :] + b_row)
            return _real_product(first, a) + _real_product(phi * a_row, b)

        return joint

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats:
        roots, norm = self._roots(rest)
        total = np.zeros(len(norm))
        for phi, s, a in roots.each():
            az = a * z
            bz = (1 - roots.p) * (1 - a) * az
            first = rest.sums(az)
            aa = first**2 - rest.sums(az * az)
            ab = first * rest.sums(bz) - rest.sums(az * bz)
            total += (phi * (s * aa + 2 * ab)).real
        return total / norm


class Durbin(Sampford):
    name = "durbin"
    words = "Durbin's PPS scheme"

    def _check(self, rest: FrameArrays) -> None:
        require_two(self.name, rest)


def _logistic(x: Floats) -> Floats:
    return 1 / (1 + np.exp(-np.clip(x, -700, 35)))


class MaxEntropy(Scheme):
    name = "max_entropy"
    words = "maximum-entropy PPS sampling"

    def _solve(self, rest: FrameArrays) -> Roots:
        """The working probabilities whose Poisson samples of size n have π_i ∝ size."""
        pi = self._inclusion(rest)
        target = np.log(pi) - np.log1p(-pi)
        logit = target.copy()
        spread = pi * (1 - pi)
        # Conditioning on n magnifies a change of logit by about the inverse of this.
        damping = np.maximum(1 - rest.sums(spread**2) / rest.sums(spread) ** 2, 0.5)
        for _ in range(_MOST_STEPS):
            p = _logistic(logit)
            logit += rest.spread(np.clip((rest.n - rest.sums(p)) / rest.sums(p * (1 - p)), -1, 1))
            roots = Roots(rest, _logistic(logit))
            reached = sum((rest.spread(phi) * a).real for phi, _, a in roots.each())
            reached = reached / rest.spread(roots.phi.real.sum(axis=1))
            missed = np.abs(reached / pi - 1) > 1e-11
            if not missed.any():
                break
            reached = np.clip(reached, 1e-300, 1 - 1e-16)
            logit += rest.spread(damping) * (target - np.log(reached) + np.log1p(-reached))
        rest.refuse(
            rest.sums(missed) > 0,
            f"Scheme 'max_entropy' found no working probabilities in {_MOST_STEPS} steps",
            USE_SAMPFORD,
        )
        return roots

    def _roots(self, rest: FrameArrays) -> Roots:
        return rest.memo("max_entropy", lambda: self._solve(rest))

    def _draw(self, rest: FrameArrays, rng: Generator) -> Picks:
        distinct, kind = rest.kinds()
        if len(distinct) == len(kind):
            p = self._roots(rest).p
        else:
            solved = rest.take(distinct).frame
            p = self._roots(solved).p[solved.take(kind).units]
        return Picks(poisson_of_size_n(rest, p, rng, seeded=False))

    def _joint(self, rest: FrameArrays) -> PairFunction:
        roots = self._roots(rest)
        phi = roots.phi / roots.phi.real.sum(axis=1, keepdims=True)

        def joint(i: Ints, j: Ints) -> Floats:
            strata = rest.stratum[j[:, 0]]
            rows, columns = roots.of_block(i, strata)[0], roots.of_block(j, strata)[0]
            return _real_product(phi[strata][:, None, :] * rows, columns)

        return joint

    def _cross(self, rest: FrameArrays, z: Floats) -> Floats:
        roots = self._roots(rest)
        parts = (
            (phi * (rest.sums(a * z) ** 2 - rest.sums((a * z) ** 2))).real
            for phi, _, a in roots.each()
        )
        return sum(parts) / roots.phi.real.sum(axis=1)
