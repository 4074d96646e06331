"""Each kind of term in a variance formula, against its matrix written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from pydesign.schemes._forms import CentredSquares, Contrasts, Pairs, Residuals

RNG = np.random.default_rng(1)
GROUP = np.array([0, 0, 0, 1, 1])
SAME = GROUP[:, None] == GROUP
A, B, M = RNG.uniform(1, 2, (3, 5))
G = np.outer(A, A) * SAME * (1 - np.eye(5))
CENTRING = np.eye(5) - np.outer(M, B) * SAME
CONTRASTS = RNG.normal(size=(5, 5)) * SAME
BASIS = M / np.sqrt(np.bincount(GROUP, A * M * M))[GROUP]


def pair(i, j):
    return A[i][:, :, None] * A[j][:, None, :]


@pytest.mark.parametrize(
    ("term", "matrix"),
    [
        (CentredSquares(GROUP, A, B, M), CENTRING.T @ np.diag(A) @ CENTRING),
        (Pairs(GROUP, pair, u=M), (np.diag(G.sum(axis=1)) - G) / np.outer(M, M)),
        (Pairs(GROUP, pair, squares=B), np.diag(B) - G),
        (Contrasts(GROUP, A, csr_array(CONTRASTS)), CONTRASTS.T @ np.diag(A) @ CONTRASTS),
        (
            Residuals(GROUP, A, BASIS[:, None], np.ones(5)),
            np.diag(A) - np.outer(A * BASIS, A * BASIS) * SAME,
        ),
    ],
)
def test_times_is_the_product_with_the_matrix(term, matrix):
    assert_allclose(term.times(np.eye(5)), matrix, atol=1e-12)
