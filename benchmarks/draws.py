"""The sorted, coordinated, balanced and spread draws, as multiples of Hartley and Rao's."""

import data
import numpy as np
from measure import header, megabytes, row, seconds, verdict

from pydesign import Stage, schemes

ROWS, STRATA = 1_000_000, 1000
# Each scheme, and the most that it may take as a multiple of hartley_rao's time.
CASES = {
    "pareto": (schemes.Pareto(), 5),
    "pareto, on permanent numbers": (schemes.Pareto(prn="u"), 5),
    "sequential_poisson": (schemes.SequentialPoisson(), 5),
    "brewer": ("brewer", 5),
    "tille": ("tille", 5),
    "pivotal": ("pivotal", 5),
    "systematic, sorted by 2 columns": (schemes.Systematic(sort=["district", "id"]), 6),
    "systematic, sorted by size": (schemes.Systematic(sort="size"), 6),
    "cube on 3 columns": (schemes.Cube(balance=["y", "east", "north"]), 30),
    "local_pivotal on 2 columns": (schemes.LocalPivotal(spread=["east", "north"]), 130),
}


def run(repeats: int) -> None:
    title = "Drawing 10 in each of 1,000 strata of a million rows, with other columns"
    header(title, "scheme", "seconds", "÷ hartley_rao", "MB", "target")
    rng = np.random.default_rng(1)
    frame = data.frame(ROWS, STRATA).assign(
        district=rng.integers(50, size=ROWS),
        **{name: rng.random(ROWS) for name in ("u", "east", "north")},
    )

    def drawing(scheme):
        stage = Stage(strata="stratum", scheme=scheme, size="size", n=10)
        return lambda: frame.svy.select(stage, rng=1)

    reference = seconds(drawing("hartley_rao"), repeats)
    for name, (scheme, most) in CASES.items():
        time, memory = seconds(drawing(scheme), repeats), megabytes(drawing(scheme))
        target = verdict(f"≤ {most}", time <= most * reference)
        row(name, f"{time:.3f}", f"{time / reference:.1f}", f"{memory:.0f}", target)
