"""Pictures of a sample's rows, weighted."""

from __future__ import annotations

from typing import Any

from pydesign.columns._columns import name_of
from pydesign.display._plots import plot_histogram, plot_scatter, plot_weights
from pydesign.estimation._domains import Options, TableDomains
from pydesign.sample._sample import Sample


def hist(sample: Sample, y: Any, bins: Any, where: Any, ax: Any) -> Any:
    reference = sample.columns.variable("y", y)
    domains, (values,) = TableDomains.of(sample, Options(where=where)).numbers(reference)
    name = str(name_of(reference))
    labels = (f"The population's distribution of {name}", name, "Estimated population count")
    return plot_histogram(values, domains.weights, bins, labels, ax)


def scatter(sample: Sample, x: Any, y: Any, where: Any, ax: Any) -> Any:
    across, up = sample.columns.variable("x", x), sample.columns.variable("y", y)
    domains, (xs, ys) = TableDomains.of(sample, Options(where=where)).numbers(across, up)
    return plot_scatter(xs, ys, domains.weights, (str(name_of(across)), str(name_of(up))), ax)


def weights(sample: Sample, ax: Any) -> Any:
    record = sample.record
    stages = {"final weights": record.weights} | (
        {"before weighting": record.design_weights} if record.steps else {}
    )
    in_table = {name: sample.of_rows(values) for name, values in stages.items()}
    return plot_weights({name: values[values != 0] for name, values in in_table.items()}, ax)
