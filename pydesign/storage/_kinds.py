"""The format's kinds of entry, key by key, and the classes that they stand for today.

Each line of `KINDS` has a kind's name, its class and its keys. Names and keys are the file format,
and never follow a renaming: if an attribute gets a new name, write "key:attribute". A new key or
kind needs a new version, and a module in `migrations/`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from pydesign.design._post_cluster import PostCluster
from pydesign.design._replicates import Replicates
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.formula._references import CompositeKey, Expression
from pydesign.sample._confinement import ConfinedStage, KeptForm, PairTable, Withheld
from pydesign.sample._labels import SampleLabels
from pydesign.sample._parts import Parts
from pydesign.sample._phases import Centring, KnownCount, Phase, PostClusters
from pydesign.sample._record import Record
from pydesign.sample._stages import Expansion, Parents, SampledStage, Stages
from pydesign.schemes import (
    Cube,
    HartleyRao,
    LocalPivotal,
    Pareto,
    Poisson,
    RandomGroups,
    SequentialPoisson,
    Systematic,
)
from pydesign.schemes._forms import (
    CentredSquares,
    Contrasts,
    Form,
    Pairs,
    Residuals,
    StageEstimator,
)
from pydesign.schemes._frame import Draw, FrameArrays
from pydesign.schemes._options import ByStratum
from pydesign.storage._payload import Entry, with_entries
from pydesign.values._value_labels import Verdict
from pydesign.variance._regression import Regressors
from pydesign.variance._replicate_weights import ReplicateRecipe, ReplicateWeights, WeightFactor
from pydesign.weighting._adjustment import Adjustment
from pydesign.weighting._calibration import Calibration
from pydesign.weighting._nonresponse import Response
from pydesign.weighting._trimming import Trimming


class Kind:
    def __init__(self, name: str, stands_for: type[Any], keys: str) -> None:
        self.name, self.stands_for = name, stands_for
        self.attributes = {key.split(":")[0]: key.split(":")[-1] for key in keys.split()}

    def entry(self, value: Any) -> Entry:
        attributes = self.attributes.items()
        return Entry(self.name, {key: as_plain(getattr(value, name)) for key, name in attributes})

    def build(self, entry: Entry) -> Any:
        """The object, made without its constructor, whose checks may have grown stricter."""
        values = {name: entry[key] for key, name in self.attributes.items()}
        if not dataclasses.is_dataclass(self.stands_for):
            return self.stands_for(**values)  # a named tuple, which checks nothing
        for field in dataclasses.fields(self.stands_for):
            if not field.init and field.default_factory is not dataclasses.MISSING:
                values[field.name] = field.default_factory()  # an empty cache
        built: Any = object.__new__(self.stands_for)
        vars(built).update(values)
        return built


_STEP = "words before weights"
_SAMPLED = "draw parent labels scheme:choice estimator variance"
_PHASE = "described stage before kept unit weights rows_in_hand centring x calibration_words"

KINDS = (
    # ----- what the user described
    Kind("design", SurveyDesign, "stages weights lonely replicates df inference"),
    Kind(
        "stage",
        Stage,
        "ids strata scheme size n fraction probs population total_size joint estimator variance "
        "draw hits groups is_fpc:_is_fpc",
    ),
    Kind("post_cluster", PostCluster, "ids n population scheme hits estimator variance"),
    Kind("replicates", Replicates, "columns method fay scale center check"),
    Kind("expression", Expression, "code"),
    Kind("hartley_rao_options", HartleyRao, "order"),
    Kind("random_groups_options", RandomGroups, "inner depth"),
    Kind("systematic_options", Systematic, "sort serpentine start"),
    Kind("poisson_options", Poisson, "prn shift"),
    Kind("pareto_options", Pareto, "prn shift"),
    Kind("sequential_poisson_options", SequentialPoisson, "prn shift"),
    Kind("cube_options", Cube, "balance"),
    Kind("local_pivotal_options", LocalPivotal, "spread"),
    # ----- the record
    Kind(
        "record",
        Record,
        "design history given_weights population_rows replicates labels imputations imputed token "
        "sample_token",
    ),
    Kind("labels", SampleLabels, "variables values verdicts"),
    Kind("verdict", Verdict, "is_categorical suspect unlabelled removed is_trusted"),
    # ----- draws
    Kind("stages", Stages, "described stages unit weights parents"),
    Kind("parts", Parts, "name keys records weights on links shared_unit pairs_replicates"),
    Kind("expansion", Expansion, "words parent before weights"),
    Kind("phase", Phase, _PHASE),
    Kind("post_clusters", PostClusters, f"{_PHASE} known_count"),
    Kind("sampled_stage", SampledStage, _SAMPLED),
    Kind(
        "draw",
        Draw,
        "stratum n population probs size total_size hits order joint frame position groups "
        "covariates covariate_totals fraction site_variance",
    ),
    Kind(
        "frame", FrameArrays, "size count n stratum_numbers unit_numbers asked by_unit by_stratum"
    ),
    Kind("parents", Parents, "of_earlier_row count earlier_weights"),
    Kind("centring", Centring, "stratum expected"),
    # ----- what stands in for the frame, and for rows that are not in the table
    Kind("withheld", Withheld, "what"),
    Kind(
        "confined_stage",
        ConfinedStage,
        f"{_SAMPLED} kept_rule kept_for kept_probabilities kept_groups kept_undrawable",
    ),
    Kind(
        "rule",
        StageEstimator,
        "estimator weights fraction form hits given_lower_share independent residuals plain order",
    ),
    Kind("kept_form", KeptForm, "form refusal"),
    Kind("form", Form, "terms words unbiased name"),
    Kind("centred_squares", CentredSquares, "group a b m own units"),
    Kind("pairs", Pairs, "group g u squares scale units"),
    Kind("pair_table", PairTable, "values row column"),
    Kind("contrasts", Contrasts, "group a matrix units"),
    Kind("residuals", Residuals, "group w basis scale units"),
    # ----- weighting steps
    Kind("adjustment", Adjustment, f"{_STEP} factor"),
    Kind(
        "calibration",
        Calibration,
        f"{_STEP} regressors targets names method lower upper limits margins lone shared_out kind "
        "size",
    ),
    Kind("known_count", KnownCount, f"{_STEP} regressors size"),
    Kind(
        "response", Response, f"{_STEP} regressors names responded propensity unit exempt lone size"
    ),
    Kind("trimming", Trimming, f"{_STEP} classes names lower upper take_all"),
    Kind("regressors", Regressors, "cell cells x domains"),
    # ----- replicates
    Kind(
        "replicate_weights",
        ReplicateWeights,
        "factors coefficients description base center recipe most_df shrunk_by",
    ),
    Kind("factor", WeightFactor, "matrix group"),
    Kind("recipe", ReplicateRecipe, "method n fay seed"),
)
_BY_CLASS = {kind.stands_for: kind for kind in KINDS}
_BY_NAME = {kind.name: kind for kind in KINDS}


def as_plain(value: Any) -> Any:
    """The value with each of our objects turned into an entry."""
    if type(value) in _BY_CLASS:
        return _BY_CLASS[type(value)].entry(value)
    if isinstance(value, CompositeKey):
        return Entry("composite_key", {"members": as_plain(list(value))})
    if isinstance(value, ByStratum):
        return Entry("by_stratum", {"values": dict(value), "names": as_plain(value.names)})
    if isinstance(value, Mapping):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [as_plain(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value


def _object(entry: Entry) -> Any:
    if entry.kind == "composite_key":
        return CompositeKey(entry["members"])
    if entry.kind == "by_stratum":
        return ByStratum(entry["values"], entry["names"])
    if entry.kind == "stage" and isinstance(entry["joint"], np.ndarray):
        entry["joint"].flags.writeable = False  # a design cannot be changed
    return _BY_NAME[entry.kind].build(entry)


def as_objects(plain: Any) -> Any:
    """Plain data of today's version, with each entry turned into its object."""
    return with_entries(plain, _object)
