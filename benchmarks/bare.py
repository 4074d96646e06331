"""The same sums in bare NumPy, for this one design, with no checks and no labels.

Each function returns the estimates, then their standard errors.
"""

import numpy as np
from data import CLUSTERS, STRATA
from scipy import sparse, stats

PER_STRATUM = CLUSTERS // STRATA


def _centred(totals):
    totals = totals.reshape(STRATA, PER_STRATUM, -1)
    spread = totals - totals.mean(axis=1, keepdims=True)
    return spread.reshape(CLUSTERS, -1), PER_STRATUM / (PER_STRATUM - 1)


def _se(totals):
    spread, factor = _centred(totals)
    return np.sqrt(factor * np.einsum("ij,ij->j", spread, spread))


def mean(psu, w, y):
    estimate = w @ y / w.sum()
    return np.append(estimate, _se(np.bincount(psu, w * (y - estimate))) / w.sum())


def cold(stratum, psu, w, y):
    """Labels must first become codes."""
    label = stratum * (psu.max() + 1) + psu
    code = np.cumsum(np.bincount(label) > 0) - 1
    return mean(code[label], w, y)


def domain_means(psu, w, y, domain):
    count, weight = domain.max() + 1, np.bincount(domain, w)
    estimate = np.bincount(domain, w * y) / weight
    totals = np.bincount(psu * count + domain, w * (y - estimate[domain]), CLUSTERS * count)
    return np.append(estimate, _se(totals) / weight)


def median(psu, w, y):
    order = np.argsort(y)
    reached = np.cumsum(w[order]) / w.sum()
    estimate = y[order[np.searchsorted(reached, 0.5)]]
    share, se = mean(psu, w, y <= estimate)
    t = stats.t.ppf(0.975, CLUSTERS - STRATA)
    lower, upper = y[order[np.searchsorted(reached, [share - t * se, share + t * se])]]
    return np.array([estimate, (upper - lower) / (2 * t)])


def replicate_means(matrix, w, y, domain):
    count, rows = domain.max() + 1, len(y)
    estimate = np.bincount(domain, w * y) / np.bincount(domain, w)
    values, column = np.column_stack([y, np.ones(rows)]), np.column_stack([domain, domain + count])
    table = sparse.csc_array((values.ravel(), column.ravel(), np.arange(0, 2 * rows + 1, 2)))
    top, bottom = np.split(table @ matrix, 2)
    return np.append(estimate, 2 * (top / bottom).std(axis=1))


def logit(psu, w, y, columns):
    x = np.column_stack([np.ones(len(y)), *columns])
    beta, step = np.zeros(x.shape[1]), np.ones(1)
    while np.abs(step).max() > 1e-7:
        p = 1 / (1 + np.exp(-(x @ beta)))
        bread = np.linalg.inv(x.T @ (x * (w * p * (1 - p))[:, None]))
        step = bread @ (x.T @ (w * (y - p)))
        beta += step
    totals = sparse.csc_array((w * (y - p), psu, np.arange(len(y) + 1))) @ x
    return np.append(beta, _se(totals @ bread))


def raked_mean(psu, w, y, margins, targets):
    shape = tuple(map(len, targets))
    cell = np.ravel_multi_index(margins, shape)
    mass = np.bincount(cell, w, np.prod(shape))
    fitted = mass.reshape(shape).copy()
    for _ in range(20):
        for axis, target in enumerate(targets):
            others = tuple(k for k in range(len(shape)) if k != axis)
            fitted *= np.expand_dims(target, others) / fitted.sum(axis=others, keepdims=True)
    raked = w * (fitted.ravel() / mass)[cell]
    estimate = raked @ y / raked.sum()
    codes = np.unravel_index(np.arange(len(mass)), shape)
    x = np.hstack([np.eye(size)[code] for size, code in zip(shape, codes, strict=True)])
    gram, products = x.T @ (x * mass[:, None]), x.T @ np.bincount(cell, w * (y - estimate))
    residual = y - estimate - (x @ np.linalg.lstsq(gram, products, rcond=1e-12)[0])[cell]
    return np.append(estimate, _se(np.bincount(psu, raked * residual)) / raked.sum())


def random_systematic(stratum, size, n, rng):
    """For strata of equal length. Returns the rows drawn, and their weights."""
    order = np.argsort(stratum.astype(np.uint16), kind="stable").reshape(stratum.max() + 1, -1)
    order = rng.permuted(order, axis=1)
    pi = size[order]
    pi *= n / pi.sum(axis=1, keepdims=True)
    points = np.arange(len(order) * n) + np.repeat(rng.random(len(order)), n)
    drawn = np.searchsorted(np.cumsum(pi), points)
    return order.ravel()[drawn], 1 / pi.ravel()[drawn]
