"""Hadamard matrices: square, of ±1, with orthogonal columns.

Paley (1933) builds one of order q + 1 or 2(q + 1) from the squares of the field with q elements,
and any matrix can be doubled. With q a prime or a prime's square, that gives every multiple of 4
up to 88, and most of those beyond.
"""

from __future__ import annotations

from math import isqrt

import numpy as np

from pydesign._arrays import Floats

_TWO = np.array([[1.0, 1.0], [1.0, -1.0]])


def _is_odd_prime(number: int) -> bool:
    return number > 2 and all(number % k for k in range(2, isqrt(number) + 1))


def _field_size(order: int) -> int | None:
    """The q from which Paley builds this order, which is a multiple of 4."""
    if _is_odd_prime(order - 1):
        return order - 1
    q = order // 2 - 1
    is_field = _is_odd_prime(q) or (isqrt(q) ** 2 == q and _is_odd_prime(isqrt(q)))
    return q if q % 4 == 1 and is_field else None


def has_hadamard(order: int) -> bool:
    if order % 4:
        return order == 2
    return _field_size(order) is not None or has_hadamard(order // 2)


def _jacobsthal(q: int) -> Floats:
    """1 where the difference of two of the field's elements is a square, −1 where it is not."""
    prime = q if _is_odd_prime(q) else isqrt(q)
    character = np.full(prime, -1.0)
    character[np.arange(prime) ** 2 % prime], character[0] = 1, 0
    if prime == q:
        return character[np.subtract.outer(np.arange(q), np.arange(q)) % q]
    # An element a + b√n, with n no square, is a square if its norm a² − n b² is one.
    a, b = (np.subtract.outer(part, part) for part in np.divmod(np.arange(q), prime))
    return character[(a**2 - int(character.argmin()) * b**2) % prime]


def hadamard(order: int) -> Floats:
    """With a first column of ones."""
    if order == 2:
        return _TWO
    if (q := _field_size(order)) is None:
        return np.kron(_TWO, hadamard(order // 2)).astype(float, copy=False)
    core = np.zeros((q + 1, q + 1))
    core[0, 1:], core[1:, 0], core[1:, 1:] = 1, (1 if q % 4 == 1 else -1), _jacobsthal(q)
    if q % 4 == 3:
        matrix = core + np.eye(q + 1)
    else:
        matrix = np.kron(core, _TWO) + np.kron(np.eye(q + 1), [[1, -1], [-1, -1]])
    return matrix * matrix[:, :1]
