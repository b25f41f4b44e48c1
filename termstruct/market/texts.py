"""Columns and labels that repeat a few texts, which pandas is slow to convert from Python's."""

import functools

import pandas as pd
from pandas.api.extensions import ExtensionArray

from termstruct.array_types import Ints


def texts_at(texts: tuple[str, ...], places: Ints) -> ExtensionArray:
    """A column of a table, in which row i holds texts[places[i]]."""
    return _converted(texts).array.take(places)


def as_labels(texts: tuple[str, ...]) -> pd.Index:
    """The labels of a table's rows or columns."""
    return _converted(texts).copy(deep=True)


@functools.lru_cache(32)
def _converted(texts: tuple[str, ...]) -> pd.Index:
    """The result is shared, so it must never be changed."""
    return pd.Index(texts)
