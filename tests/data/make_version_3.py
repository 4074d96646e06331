"""Write the version-3 files and their figures.

Once version 3 is released, those files are never written again. The tests also use `samples`, to
check that each of them comes back from a file of today's version.
"""

import json
import runpy
import warnings
from pathlib import Path

import numpy as np

import pydesign as pds
from pydesign import Stage

FOLDER = Path(__file__).parent / "version_3"
EARLIER = runpy.run_path(str(Path(__file__).parent / "make_version_2.py"))
drawn, figures_of, HALF = EARLIER["drawn"], EARLIER["figures_of"], EARLIER["HALF"]

SAVED_IN_FULL = {"phase", "full"}  # a calibrated phase needs the rows of its first phase


def new_in_version_3():
    two = drawn(Stage("CL", strata="half", size="sum(S82)", n=6), Stage("LABEL", n=3))
    simple = drawn(Stage("LABEL", strata="half", n=20))
    yield "full", two
    yield "textbook", drawn(Stage("CL", n=8), inference="textbook")

    coded = simple.assign(answer=np.resize([1, 2, 2, 1, 9], len(simple)))
    answers = {"answer": {1: "Yes", 2: "No", 9: "Don't know"}}
    yield "suspect_codes", coded.svy.label(values=answers)
    yield "missing_codes", coded.svy.label(values=answers, missing=[9])

    gaps = simple.assign(RMT85=simple["RMT85"].where(simple["LABEL"] % 5 > 0))
    yield "imputed", gaps.svy.poststratify("half", HALF).svy.impute("RMT85", "S82", m=3, rng=1)

    by_size = drawn(Stage("LABEL", size="S82", n=30))
    yield "calibrate_by_size", by_size.svy.calibrate({"half": HALF}, size="S82")
    yield "response_by_size", by_size.svy.nonresponse("LABEL % 5 > 0", by="half", size="S82")

    later = simple.assign(RMT85=simple["RMT85"] + simple["S82"]).svy.poststratify("half", HALF)
    yield "panel", pds.combine({1985: simple, 1986: later}, name="year", on="LABEL")
    yield "independent", pds.combine({"first": two, "second": simple}, on=False)


def samples():
    yield from EARLIER["samples"]()
    yield from new_in_version_3()


if __name__ == "__main__":
    warnings.simplefilter("ignore", pds.SurveyWarning)
    FOLDER.mkdir(exist_ok=True)
    lines = []
    for name, sample in samples():
        sample.svy.save(FOLDER / f"{name}.parquet", full=name in SAVED_IN_FULL)
        lines.append(f" {json.dumps(name)}: {json.dumps(figures_of(sample))}")
    (FOLDER / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
