"""Small public tables. Each call returns a fresh DataFrame."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["ames", "apipop", "belgium", "eight_units", "mu284", "nhanes", "yates_grundy"]


def _read(name: str) -> _pd.DataFrame:
    with _resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return _pd.read_csv(file)


def ames() -> _pd.DataFrame:
    """20 blocks of Ames, Iowa, from Horvitz and Thompson (1952), as given by Rao (1961).

    Returns
    -------
    DataFrame
        ``block``; ``x``, an estimate by eye of its households; and ``y``, their true number.

    Examples
    --------
    >>> int(pds.datasets.ames()["y"].sum())
    434
    """
    return _read("ames")


def apipop() -> _pd.DataFrame:
    """The 6,194 California schools that had an Academic Performance Index (API) in 2000.

    The data are the California Department of Education's, as distributed with Lumley's `survey`.

    Returns
    -------
    DataFrame
        ``snum``, ``dnum`` and ``cnum``, the school, district and county; ``stype`` (E elementary,
        M middle, H high); ``api99`` and ``api00``, the index in 1999 and 2000; ``sch.wide`` and
        ``comp.imp``, whether it met its school-wide and its comparable-improvement target, and
        ``awards``, whether it was eligible for one; ``meals``, ``ell`` and ``mobility``, the
        percentages of students who get subsidised meals, are learning English, and are in their
        first year at the school; ``avg.ed``, the parents' mean level of education, from 1 to 5;
        ``enroll``, the students enrolled; and ``api.stu``, the students tested.

    Examples
    --------
    >>> pds.datasets.apipop()["stype"].value_counts().to_dict()
    {'E': 4421, 'M': 1018, 'H': 755}
    """
    return _read("apipop")


def mu284() -> _pd.DataFrame:
    """The 284 municipalities of Sweden, from Särndal, Swensson and Wretman (1992).

    Returns
    -------
    DataFrame
        ``LABEL``; ``P75`` and ``P85``, the population in thousands in 1975 and 1985; ``RMT85``,
        tax revenue in millions of kronor; ``CS82``, ``SS82`` and ``S82``, Conservative, Social
        Democratic and all council seats; ``ME84``, municipal employees; ``REV84``, real estate
        values in millions of kronor; ``REG``, the region; and ``CL``, a cluster of neighbours.

    Examples
    --------
    >>> int(pds.datasets.mu284()["RMT85"].sum())
    69605
    """
    return _read("mu284")


def belgium() -> _pd.DataFrame:
    """The 589 municipalities of Belgium in 2004, as distributed with Tillé and Matei's `sampling`.

    Returns
    -------
    DataFrame
        ``INS``, the municipality; ``Province``; ``Arrondiss``, the district; ``Tot03`` and
        ``Tot04``, the population in 2003 and 2004; and ``TaxableIncome``, ``Totaltaxation`` and
        ``averageincome`` (for each tax return), in euros.

    Examples
    --------
    >>> int(pds.datasets.belgium()["Tot04"].sum())
    10417122
    """
    return _read("belgium")


def nhanes() -> _pd.DataFrame:
    """8,591 people from the US National Health and Nutrition Examination Survey, 2009–10.

    The data are the National Center for Health Statistics', as extracted for Lumley's `survey`.

    Returns
    -------
    DataFrame
        ``SDMVSTRA``, ``SDMVPSU`` and ``WTMEC2YR``, the stratum, cluster and weight; ``HI_CHOL``,
        1 if total cholesterol is over 240 mg/dl; ``race`` (1 Hispanic, 2 non-Hispanic white,
        3 non-Hispanic black, 4 other); ``agecat``; and ``RIAGENDR`` (1 male, 2 female).

    Examples
    --------
    >>> pds.datasets.nhanes()["SDMVSTRA"].nunique()
    15
    """
    return _read("nhanes")


def yates_grundy() -> _pd.DataFrame:
    """Three populations of four units, from Yates and Grundy (1953), as given by Liu (1967).

    Returns
    -------
    DataFrame
        ``unit``; ``p``, its share of the size; and the populations ``A``, ``B`` and ``C``.

    Examples
    --------
    >>> pds.datasets.yates_grundy()["p"].tolist()
    [0.1, 0.2, 0.3, 0.4]
    """
    return _read("yates_grundy")


def eight_units() -> _pd.DataFrame:
    """The sizes of eight units, from Hartley and Rao (1962), as given by Liu (1967).

    Returns
    -------
    DataFrame
        ``unit`` and ``x``.

    Examples
    --------
    >>> int(pds.datasets.eight_units()["x"].sum())
    300
    """
    return _read("eight_units")
