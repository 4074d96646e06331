"""Contrasts: weighted sums of estimates, given by a mapping or by the name of a kind.

A kind works along one level of the index, within each *block*: a combination of the other levels.
It gives a matrix for the labels that a block has, so blocks with the same labels share the work.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, group_order
from pydesign._errors import (
    SurveyError,
    check_choice,
    check_integer,
    format_label,
    format_labels,
    is_number,
)
from pydesign._limits import MOST_ESTIMATES
from pydesign.inference._description import Name, Title
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._indexing import places_of
from pydesign.inference._row_labels import ALL, BY, DOMAIN, entry_words, stub_of
from pydesign.sample._labels import SampleLabels, code_words
from pydesign.variance._matrices import Matrix, entries, from_entries

_TITLES = {
    "pairwise": "pairwise differences between levels of ",
    "reference": "differences from the reference level of ",
    "trend": "trend over ",
    "sum": "sum over ",
}
_DEGREES = ("linear", "quadratic", "cubic")


class _Block(NamedTuple):
    """The estimates that differ only in the level that a contrast runs along."""

    labels: pd.Index
    words: list[str]
    scale: pd.Index | None = None  # after `each`: the grouping's labels, with their own dtype


class _Sums(NamedTuple):
    """Some contrasts of a block."""

    names: list[Any]
    coefficients: Matrix  # the block's labels × the contrasts


_NO_SUMS = _Sums([], np.zeros((0, 0)))


def summed(data: EstimateData, jacobian: Matrix, index: pd.Index, **words: Any) -> EstimateData:
    """The weighted sums in the columns of `jacobian`. `words` are changes to the description."""
    description = replace(data.description, two_way=False, survival=False, **words)
    uncertainty, meaning = data.uncertainty.times(jacobian), data.meaning.summed(jacobian)
    return EstimateData(jacobian.T @ data.values, index, uncertainty, description, meaning)


# ----- contrasts given by a mapping


def _terms(coefficients: object) -> dict[Any, float]:
    given = dict(coefficients) if isinstance(coefficients, Mapping | pd.Series) else {}
    if not all(map(is_number, given.values())) or not any(given.values()):
        raise SurveyError(
            f"contrast takes one of {format_labels(_TITLES)}; a mapping from labels to numbers, "
            "such as {'a': 1, 'b': -1}; or a mapping from names to such mappings."
        )
    return given


def _sum_words(terms: dict[Any, float], names: Sequence[Any]) -> str:
    words = " ".join(
        f"{'−' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):g} × '}{name}"
        for name, c in zip(names, terms.values(), strict=True)
        if c
    )
    return words.removeprefix("+ ")


def _named_terms(coefficients: object) -> dict[Any, dict[Any, float]]:
    """Each contrast's coefficients by its name. A single one without a name has None."""
    given = dict(coefficients) if isinstance(coefficients, Mapping) else {}
    if given and all(isinstance(each, Mapping | pd.Series) for each in given.values()):
        return {name: _terms(each) for name, each in given.items()}
    return {None: _terms(coefficients)}


def _matrix_of(sums: Sequence[dict[Any, float]], labels: pd.Index) -> Matrix:
    places = places_of(labels, [label for terms in sums for label in terms])
    column = np.repeat(np.arange(len(sums)), [len(terms) for terms in sums])
    numbers = np.array([c for terms in sums for c in terms.values()], dtype=float)
    matrix = from_entries(numbers, places, column, (len(labels), len(sums)))
    matrix.eliminate_zeros()
    return matrix


def _of_whole_labels(data: EstimateData, named: dict[Any, dict[Any, float]]) -> EstimateData:
    """Contrasts whose mappings name estimates by their labels in every level."""
    names, wording = list(named), {}
    jacobian = _matrix_of(list(named.values()), data.index)
    if terms := named.get(None):
        names = [_sum_words(terms, list(terms))]
        places = places_of(data.index, list(terms))
        wording["contrast", names[0]] = _sum_words(terms, entry_words(data, places))
    title = Title.joining(data.description.title, ": contrasts" if names[1:] else ": a contrast")
    index = pd.Index(names, name="contrast", tupleize_cols=False)
    return summed(data, jacobian, index, title=title, wording=wording)


def _place_in(block: _Block, label: Any) -> int | None:
    """Where a code, or the words that label it, stands in the block."""
    try:
        return int(places_of(block.labels, [label])[0])
    except SurveyError:
        return block.words.index(label) if label in block.words else None


def _mapped(named: dict[Any, dict[Any, float]], block: _Block) -> _Sums:
    """Those of the contrasts for which the block has every label."""
    names, sums = [], []
    for name, terms in named.items():
        places = [_place_in(block, label) for label in terms]
        if known := [place for place in places if place is not None and None not in places]:
            words = [block.words[place] for place in known]
            names.append(_sum_words(terms, words) if name is None else name)
            sums.append(dict(zip(known, terms.values(), strict=True)))
    return _Sums(names, _matrix_of(sums, pd.RangeIndex(len(block.labels))))


# ----- the named kinds


def _differences(block: _Block, later: Ints, earlier: Ints) -> _Sums:
    words = block.words
    if len(set(words)) < len(words):  # two codes share a label
        words = [code_words(label) for label in block.labels]
    words = [f"({each})" if " − " in each else each for each in words]
    names = [f"{words[a]} − {words[b]}" for a, b in zip(later, earlier, strict=True)]
    signs, column = np.repeat([1.0, -1.0], len(names)), np.tile(np.arange(len(names)), 2)
    rows = np.concatenate([later, earlier])
    return _Sums(names, from_entries(signs, rows, column, (len(words), len(names))))


def _pairwise(block: _Block) -> _Sums:
    _refuse_too_many(len(block.labels) * (len(block.labels) - 1) // 2)
    earlier, later = np.triu_indices(len(block.labels), 1)
    return _differences(block, later, earlier)


def _from_reference(ref: Any, block: _Block) -> _Sums:
    if (place := 0 if ref is None else _place_in(block, ref)) is None:
        return _NO_SUMS
    others = np.delete(np.arange(len(block.labels)), place)
    return _differences(block, others, np.full(len(others), place))


def _sum(block: _Block) -> _Sums:
    return _Sums(["sum"], np.ones((len(block.labels), 1)))


def _scores(labels: pd.Index, given: SampleLabels) -> Floats:
    """The x of a trend: the labels themselves, or their places on an ordered scale."""
    verdict, name = given.verdicts.get(labels.name), format_label(labels.name)
    if verdict and (codes := [code for code in verdict.suspect if code in labels]):
        words = [given.of_code(labels.name, code) for code in codes]
        raise SurveyError(
            f"A trend needs an order, and {name} has {format_labels(words)}, which looks like a "
            f"code for no answer. Make it missing with svy.label(missing={{{name}: {codes}}}). If "
            f"it is a true value, say so with svy.label(missing={{{name}: []}})."
        )
    if isinstance(labels.dtype, pd.CategoricalDtype) and labels.dtype.ordered:
        return pd.Categorical(labels).codes.astype(float) + 1
    if not all(is_number(label) or isinstance(label, bool | np.bool_) for label in labels):
        raise SurveyError(
            f"A trend needs numbers or an order, and {name} has {format_labels(labels)}. "
            "Give the column numbers, or make it an ordered Categorical."
        )
    return np.array(list(labels), dtype=float)


def _trend(degree: int, given: SampleLabels, block: _Block) -> _Sums:
    """The coefficient of xʲ in a fit of degree j is q_j′y / r_jj, where 1, x, x², … = QR."""
    labels, scale = block.labels, block.scale
    x = _scores(labels if scale is None else scale[scale.get_indexer(labels)], given)
    if not (degree := min(degree, len(x) - 1)):
        return _NO_SUMS
    q, r = np.linalg.qr(np.vander(x - x.mean(), degree + 1, increasing=True))
    matrix = (q / np.diag(r))[:, 1:]
    matrix[np.abs(matrix) < 1e-13 * np.abs(matrix).max(axis=0)] = 0  # the middle of a straight line
    return _Sums(list(_DEGREES[:degree]), matrix)


# ----- along one level


def _refuse_too_many(contrasts: int) -> None:
    if contrasts > MOST_ESTIMATES:
        raise SurveyError(
            f"That would be {contrasts:,} contrasts, and the limit is {MOST_ESTIMATES:,}. Select "
            "some estimates first, or use contrast('reference')."
        )


def _level_of(index: pd.Index, over: Hashable) -> int:
    names = list(index.names)
    if over is not None:
        if over not in names:
            raise SurveyError(
                f"over={format_label(over)} is no level of these estimates. Choose from "
                f"{format_labels(names)}."
            )
        return names.index(over)
    varying = [k for k in range(len(names)) if index.get_level_values(k).nunique(dropna=False) > 1]
    if [names[k] for k in varying] == [BY, DOMAIN]:
        return varying[1]
    if len(varying) > 1:
        raise SurveyError(
            f"These estimates vary by {format_labels([names[k] for k in varying])}. Say with "
            "over= which of those the contrasts run along."
        )
    return varying[0] if varying else 0


def _is_grouping_in_turn(data: EstimateData, level: int) -> bool:
    names = data.index.names
    return bool(data.description.groupings) and names[level] == DOMAIN and BY in names


def _is_margin(data: EstimateData, level: int) -> Bools:
    """The estimates that this level calls "All", unless that is a value in the data."""
    name = data.index.names[level]
    if _is_grouping_in_turn(data, level) or (data.description.groupings and name == BY):
        return data.index.get_level_values(BY).isin([ALL])
    is_all = data.index.get_level_values(level).astype(object).isin([ALL])
    return is_all & data.description.title.may_have_margin(name)


def _codes(index: pd.Index, levels: Sequence[int]) -> Ints:
    """A number for each combination of these levels, in the order that they first occur."""
    codes = np.zeros(len(index), dtype=int)
    for level in levels:
        own, labels = pd.factorize(index.get_level_values(level), use_na_sentinel=False)
        codes = pd.factorize(codes * len(labels) + own)[0]
    return codes


def _along(
    data: EstimateData, level: int, used: Ints, sums_of: Callable[[_Block], _Sums], title: Title
) -> EstimateData:
    """The contrasts of the `used` estimates in each block. Their names take the level's place."""
    index, stub = data.index, stub_of(data)
    labels, words = index.get_level_values(level), stub.labels[level]
    in_turn = _is_grouping_in_turn(data, level)
    grouping = list(index.get_level_values(BY)) if in_turn else [None] * len(index)
    block = _codes(index, [k for k in range(index.nlevels) if k != level])[used]
    ends, entry = np.cumsum(np.bincount(block)), _codes(index, [level])
    alike: dict[tuple[Any, ...], list[Ints]] = {}
    for rows in np.split(used[group_order(block, len(ends))], ends[:-1]):
        if len(rows):
            alike.setdefault(
                (grouping[rows[0]], *entry[rows], *(words[row] for row in rows)), []
            ).append(rows)

    numbered: dict[Any, int] = {}  # the names, in the order of the fullest block's
    pieces, count = [], 0
    for same in sorted(alike.values(), key=lambda same: -len(same[0])):
        rows = same[0]
        scale = data.description.groupings.get(grouping[rows[0]])
        names, matrix = sums_of(_Block(labels[rows], [words[row] for row in rows], scale))
        _refuse_too_many(count + len(names) * len(same))
        name = np.array([numbered.setdefault(each, len(numbered)) for each in names], dtype=int)
        blocks, (values, row, column) = np.array(same), entries(matrix)
        first = count + len(names) * np.arange(len(same))[:, None]
        pieces.append(
            (
                np.tile(values, len(same)),
                blocks[:, row],
                first + column,
                np.tile(name, len(same)),
                blocks[:, 0].repeat(len(names)),
            )
        )
        count += len(names) * len(same)
    if not count:
        raise SurveyError(
            f"There is nothing to contrast along {format_label(labels.name)}, which has "
            f"{format_labels(labels.unique())}. Check over= and the labels."
        )
    values, row, column, name, leader = (
        np.concatenate([each.ravel() for each in part]) for part in zip(*pieces, strict=True)
    )
    outer, inner = _codes(index, range(level)), _codes(index, range(level + 1, index.nlevels))
    order = np.lexsort((inner[leader], name, outer[leader]))
    jacobian = from_entries(values, row, order.argsort()[column], (len(data), count))
    jacobian.eliminate_zeros()

    arrays = [index.get_level_values(k)[leader[order]] for k in range(index.nlevels)]
    arrays[level] = pd.Index(list(numbered), name="contrast", tupleize_cols=False)[name[order]]
    wording = dict(data.description.wording)
    if "category" in index.names:  # the title no longer shows whose categories these are
        categories = stub.labels[index.names.index("category")]
        pairs = zip(index.get_level_values("category"), categories, strict=True)
        wording |= {
            ("category", code): text for code, text in pairs if "variable" not in index.names
        }
    result = pd.MultiIndex.from_arrays(arrays) if arrays[1:] else arrays[0]
    return summed(data, jacobian, result, title=title, wording=wording)


def _require_labels(data: EstimateData, level: int, wanted: Sequence[Any]) -> None:
    labels = data.index.get_level_values(level)
    first = np.flatnonzero(~labels.duplicated())
    every = _Block(labels[first], stub_of(data.take(first)).labels[level])
    if unknown := [label for label in wanted if _place_in(every, label) is None]:
        raise SurveyError(
            f"Level {format_label(labels.name)} has no label {format_labels(unknown)}. It has "
            f"{format_labels(every.labels, 8)}."
        )


def contrast(
    data: EstimateData, kind: object, over: Hashable = None, ref: Any = None, degree: Any = 1
) -> EstimateData:
    """Weighted sums of the estimates, as `Estimate.contrast` describes them."""
    name = check_choice("contrast", kind, _TITLES) if isinstance(kind, str) else None
    if (ref is not None and name != "reference") or (degree != 1 and name != "trend"):
        raise SurveyError("ref= goes with contrast('reference'), and degree= with 'trend'.")
    if name is None and over is None:
        return _of_whole_labels(data, _named_terms(kind))
    level = _level_of(data.index, over)
    labels = data.index.get_level_values(level)
    in_turn = _is_grouping_in_turn(data, level)
    subject = "each grouping" if in_turn else Name(labels.name or "the estimates")
    title = Title.joining(
        data.description.title, ": ", _TITLES.get(name or "", "contrasts over "), subject
    )
    if name is None:
        named = _named_terms(kind)
        _require_labels(data, level, [label for terms in named.values() for label in terms])
        return _along(data, level, np.arange(len(data)), partial(_mapped, named), title)

    used = np.flatnonzero(~np.logical_or(labels.isna(), _is_margin(data, level)))
    if ref is not None:
        _require_labels(data.take(used), level, [ref])
    elif name == "reference" and not in_turn and len(used):
        ref = labels[used[0]]  # the same in every block, even in one that lacks it
    count = labels[used].nunique()
    if name == "trend" and not check_integer("degree", degree) < min(count, len(_DEGREES) + 1):
        raise SurveyError(
            f"degree={degree} is too high: it must be below the {count} labels of "
            f"{format_label(labels.name)}, and at most {len(_DEGREES)}."
        )
    kinds: dict[str, Callable[[_Block], _Sums]] = {
        "pairwise": _pairwise,
        "reference": partial(_from_reference, ref),
        "trend": partial(_trend, int(degree), data.labels),
        "sum": _sum,
    }
    return _along(data, level, used, kinds[name], title)
