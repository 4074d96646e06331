"""Small public tables. Each call returns a fresh DataFrame."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["ames", "belgium", "eight_units", "mu284", "nhanes", "yates_grundy"]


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


def mu284() -> _pd.DataFrame:
    """The 284 municipalities of Sweden, from Särndal, Swensson and Wretman (1992).

    Returns
    -------
    DataFrame
        ``LABEL``; ``P75`` and ``P85``, the population in thousands in 1975 and 1985; ``RMT85``,
        tax revenue in millions of kronor; ``CS82``, ``SS82`` and ``S82``, Conservative, Social
        Democratic and all council seats; ``ME84``, municipal employees; ``REV84``, real estate
        values in millions of kronor; ``REG``, the region; and ``CL``, a cluster of neighbours.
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
    """
    return _read("nhanes")


def yates_grundy() -> _pd.DataFrame:
    """Three populations of four units, from Yates and Grundy (1953), as given by Liu (1967).

    Returns
    -------
    DataFrame
        ``unit``; ``p``, its share of the size; and the populations ``A``, ``B`` and ``C``.
    """
    return _read("yates_grundy")


def eight_units() -> _pd.DataFrame:
    """The sizes of eight units, from Hartley and Rao (1962), as given by Liu (1967).

    Returns
    -------
    DataFrame
        ``unit`` and ``x``.
    """
    return _read("eight_units")
