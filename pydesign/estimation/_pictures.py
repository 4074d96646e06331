"""Pictures of a sample's rows, weighted."""

from __future__ import annotations

from typing import Any

import numpy as np

from pydesign._arrays import group_order
from pydesign._errors import SurveyError, format_label
from pydesign._types import Axes
from pydesign.display._axes import check_rows
from pydesign.display._distributions import Box, plot_boxes, plot_histogram
from pydesign.display._grouped_plots import Groups
from pydesign.display._plots import plot_scatter, plot_weights
from pydesign.estimation._distribution import Distribution
from pydesign.estimation._domains import Options, TableDomains
from pydesign.formula._references import name_of
from pydesign.inference._description import Description, Name
from pydesign.sample._sample import Sample

_QUARTILES = np.array([0.25, 0.5, 0.75])


def _named(sample: Sample, reference: Any) -> str:
    return sample.labels.of_column(name_of(reference))


def _title(domains: TableDomains, reference: Any) -> str:
    words = domains.titled("The population's distribution of ", Name(name_of(reference)))
    return Description(words).title(domains.sample.labels.of_column)


def _groups(domains: TableDomains) -> Groups | None:
    if domains.labels is None:
        return None
    if not domains.count:
        raise SurveyError("There are no rows to draw. Widen the domain.")
    labels = domains.sample.labels
    levels = [[labels.of_code(name, c) for c in codes] for name, codes in domains.labels.items()]
    words = [", ".join(each) for each in zip(*levels, strict=True)]
    return Groups(", ".join(map(labels.of_column, domains.labels)), domains.codes, words)


def hist(sample: Sample, y: Any, bins: Any, options: Options, ax: Axes | None) -> Axes:
    reference = sample.columns.variable("y", y)
    domains, (values,) = TableDomains.of(sample, options).numbers(reference)
    groups = _groups(domains)
    height = "Estimated population count" if groups is None else "Estimated percent of each group"
    labels = (_title(domains, reference), _named(sample, reference), height)
    return plot_histogram(values, domains.weights, bins, labels, ax, groups)


def boxplot(sample: Sample, y: Any, options: Options, ax: Axes | None) -> Axes:
    reference = sample.columns.variable("y", y)
    domains, (values,) = TableDomains.of(sample, options).numbers(reference)
    if not len(values):
        raise SurveyError(
            f"No row has a value of {format_label(name_of(reference))}. Widen the domain."
        )
    groups = _groups(domains) or Groups("", domains.codes, ["All"])
    check_rows(domains.count)
    quartiles = Distribution(domains, values).quantiles(
        np.outer(_QUARTILES, np.ones(domains.count))
    )
    ends = np.cumsum(np.bincount(domains.codes, minlength=domains.count))
    by_domain = np.split(values[group_order(domains.codes, domains.count)], ends[:-1])
    boxes = list(map(Box.of, by_domain, quartiles.T))
    labels = (_title(domains, reference), _named(sample, reference), groups.name)
    return plot_boxes(boxes, groups.labels, labels, ax)


def scatter(sample: Sample, x: Any, y: Any, where: Any, ax: Axes | None) -> Axes:
    across, up = sample.columns.variable("x", x), sample.columns.variable("y", y)
    domains, (xs, ys) = TableDomains.of(sample, Options(where=where)).numbers(across, up)
    return plot_scatter(xs, ys, domains.weights, (_named(sample, across), _named(sample, up)), ax)


def weights(sample: Sample, ax: Axes | None) -> Axes:
    record = sample.record
    stages = {"final weights": record.weights} | (
        {"before weighting": record.design_weights} if record.steps else {}
    )
    in_table = {name: sample.of_rows(values) for name, values in stages.items()}
    return plot_weights({name: values[values != 0] for name, values in in_table.items()}, ax)
