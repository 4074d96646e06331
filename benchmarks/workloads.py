"""Each workload three ways. A call returns numbers that the three must agree on."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import bare
import data
import numpy as np

import pydesign as pds

try:
    import polars as pl
    import svy
except ImportError:
    svy = None

CLUSTERED = {"ids": "psu", "strata": "stratum", "weights": "w"}


class Workload(NamedTuple):
    name: str
    ours: Callable[[], Any]
    numpy: Callable[[], Any] | None
    peer: Callable[[], Any] | None
    target: float | None  # times svy's speed
    peer_tolerance: float = 1e-6


def numbers(result: pds.Estimate) -> np.ndarray:
    return np.append(result.estimate, result.se)


def _peer_numbers(result: Any) -> np.ndarray:
    rows = sorted(result.estimates, key=lambda row: [int(level) for level in row.by_level or ()])
    return np.array([[row.est for row in rows], [row.se for row in rows]]).ravel()


def estimation(rows: int) -> Iterator[Workload]:
    table = data.survey(rows)
    arrays = {name: column.to_numpy() for name, column in table.items()}
    basics = arrays["psu"], arrays["w"], arrays["y"]
    sample = table.svy.declare(**CLUSTERED)
    peer_table = svy and pl.DataFrame(arrays)

    def peer_declare():
        return svy.Sample(peer_table, svy.Design(stratum="stratum", psu="psu", wgt="w"))

    peer = svy and peer_declare()
    yield Workload(
        "cold",
        lambda: numbers(table.svy.declare(**CLUSTERED).svy.mean("y")),
        lambda: bare.cold(arrays["stratum"], *basics),
        lambda: _peer_numbers(peer_declare().estimation.mean("y")),
        8,
    )
    yield Workload(
        "warm",
        lambda: numbers(sample.svy.mean("y")),
        lambda: bare.mean(*basics),
        lambda: _peer_numbers(peer.estimation.mean("y")),
        2,
    )
    yield Workload(
        "states",
        lambda: numbers(sample.svy.mean("y", by="state")),
        lambda: bare.domain_means(*basics, arrays["state"]),
        lambda: _peer_numbers(peer.estimation.mean("y", by="state")),
        30,
    )
    yield Workload(
        "counties",
        lambda: numbers(sample.svy.mean("y", by="county")),
        lambda: bare.domain_means(*basics, arrays["county"]),
        None,  # svy runs out of memory
        None,
    )
    yield Workload(
        "median",
        lambda: numbers(sample.svy.quantile("y", 0.5)),
        lambda: bare.median(*basics),
        lambda: _peer_numbers(peer.estimation.median("y")),
        2,
        peer_tolerance=1e-2,  # it reads the interval's ends by another rule
    )

    def logit():
        model = sample.svy.glm(f"event ~ {' + '.join(data.REGRESSORS)}", family="binomial")
        return np.append(model.params, model.bse)

    def peer_logit():
        terms = peer.glm.fit("event", x=data.REGRESSORS, family="binomial").coefs
        return np.array([[term.est for term in terms], [term.se for term in terms]]).ravel()

    regressors = [arrays[name] for name in data.REGRESSORS]
    yield Workload(
        "logit",
        logit,
        lambda: bare.logit(*basics[:2], arrays["event"], regressors),
        peer_logit,
        1.5,
        1e-4,
    )
    margins = data.margins(rows)
    targets = {name: np.array(list(counts.values())) for name, counts in margins.items()}
    yield Workload(
        "rake",
        lambda: numbers(sample.svy.rake(margins).svy.mean("y")),
        lambda: bare.raked_mean(
            *basics, [arrays[name] for name in targets], list(targets.values())
        ),
        lambda: _peer_numbers(peer.weighting.rake(controls=margins, tol=1e-8).estimation.mean("y")),
        8,
        peer_tolerance=1e-2,
    )


def replicates(rows: int) -> Iterator[Workload]:
    table = data.survey(rows, replicates=80).filter(regex=r"^(w|y|state|rep\d+)$")
    columns = pds.Replicates(r"rep\d+", method="sdr", center="mean")  # svy's centre
    sample = table.svy.declare(weights="w", replicates=columns)
    arrays = {name: column.to_numpy() for name, column in table.items()}
    # The baseline reads the matrix that declare made, since a third copy would not fit.
    matrix = sample["svy_weight"].dtype._record.replicates.weights()
    peer = None
    if svy and rows <= 2_000_000:
        weights = svy.RepWeights(method="sdr", prefix="rep", n_reps=80)
        peer = svy.Sample(pl.DataFrame(arrays), svy.Design(wgt="w", rep_wgts=weights))
    yield Workload(
        "replicates",
        lambda: numbers(sample.svy.mean("y", by="state")),
        lambda: bare.replicate_means(matrix, arrays["w"], arrays["y"], arrays["state"]),
        peer
        and (lambda: _peer_numbers(peer.estimation.mean("y", by="state", method="replication"))),
        1.2,
    )


def _selection(name: str, rows: int, strata: int, scheme: str, n: int, target: float) -> Workload:
    """The draws differ, so they are held to their n and to an exact total of the sizes."""
    frame = data.frame(rows, strata)
    arrays = {label: column.to_numpy() for label, column in frame.items()}
    design = pds.SurveyDesign(pds.Stage(strata="stratum", scheme=scheme, size="size", n=n))
    peer_frame, rng = svy and pl.DataFrame(arrays), np.random.default_rng(1)

    def facts(size, weights):
        return np.array([len(size), np.dot(np.asarray(size), np.asarray(weights))])

    def ours():
        sample = frame.svy.select(design, rng=rng)
        return facts(sample["size"], sample["svy_weight"])

    def numpy():
        drawn, weights = bare.random_systematic(arrays["stratum"], arrays["size"], n, rng)
        return facts(frame.take(drawn)["size"], weights)

    def peer():
        # A draw changes svy's Sample, so each needs a new one.
        prepared = svy.Sample(peer_frame, svy.Design(stratum="stratum", mos="size"))
        drawn = (
            prepared.sampling.pps_rs(n)
            if scheme == "sampford"
            else prepared.sampling.pps_sys(n, order_type="random")
        )
        return facts(drawn.data["size"], drawn.data[drawn.design.wgt])

    return Workload(name, ours, None if scheme == "sampford" else numpy, peer, target)


def selection(rows: int) -> Iterator[Workload]:
    yield _selection("select", rows, rows // 1000, "hartley_rao", 10, 2)
    yield _selection("sampford", rows // 10, rows // 10_000, "sampford", 50, 1)


GROUPS = (estimation, replicates, selection)
