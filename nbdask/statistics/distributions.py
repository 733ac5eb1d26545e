"""The distribution of a detection statistic in noise, at one template."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from nbdask.arrays import Floats, Integers
from nbdask.errors import InputError
from nbdask.statistics import noise


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """The last axis of ``table`` describes one distribution. A search has a row for each slice."""

    table: Floats

    #: The names under which a Dataset holds the table, each with the name of its last axis.
    variables: ClassVar[dict[str, str]]
    description: ClassVar[str]

    def __getitem__(self, rows: Integers | int) -> Self:
        return type(self)(self.table[rows])

    @abstractmethod
    def sf(self, value: ArrayLike) -> Floats:
        """The probability that noise exceeds ``value``."""

    def isf(self, p: float, trials: Callable[[float], ArrayLike] | ArrayLike = 1) -> float:
        """The value that noise exceeds with the probability ``p``, in any of some independent trials.

        ``trials`` has an entry for each row of the table, or gives those for a value.
        """

        def overall(value: float) -> float:
            return noise.any_trial_p(self.sf(value), trials(value) if callable(trials) else trials)

        return noise.falls_to(overall, p, float(self.table.max()))

    @abstractmethod
    def height(self, value: ArrayLike) -> Floats:
        """How sharply the probability falls around a peak of this ``value``: as exp(−height·mismatch)."""


class TwoExponentials(Distribution):
    """S or 2F in Gaussian noise. The table holds the two means, the greater first."""

    variables: ClassVar = {"noise_scales": "polarisation"}
    description = "means of the two exponentials that the statistic sums in Gaussian noise"

    def sf(self, value: ArrayLike) -> Floats:
        return noise.p_value(value, self.table)

    def height(self, value: ArrayLike) -> Floats:
        return np.divide(value, self.table[..., 0])


class ExponentialSum(TwoExponentials):
    """A sum of S or 2F over segments, in Gaussian noise. The table holds the means, the greatest first."""

    # Scripts for release 1.1.0 read the second name.
    variables: ClassVar = {"noise_terms": "noise_term", **TwoExponentials.variables}
    description = "means of the exponentials that the statistic sums in Gaussian noise"

    def height(self, value: ArrayLike) -> Floats:
        return noise.peak_height(value, self.table)


class Empirical(Distribution):
    """A distribution that is measured. The table holds the values that have the p-values 1, ½, ¼ and so on.

    Beyond the table, the tail is exponential, with the mean slope of the table's second half.
    """

    variables: ClassVar = {"noise_quantiles": "noise_quantile"}
    description = "values of the statistic that noise exceeds with the probabilities 1, 1/2, 1/4 and so on"

    @classmethod
    def measured(cls, values: Floats, length: int) -> Self:
        """From independent ``values`` in noise. There should be many more than 2^``length``."""
        return cls(np.quantile(values, 1 - 0.5 ** np.arange(length)))

    def sf(self, value: ArrayLike) -> Floats:
        table, value = self.table, np.asarray(value, float)
        within = np.clip((value[..., None] - table[..., :-1]) / np.maximum(np.diff(table), 1e-30), 0, 1)
        step = np.diff(table)[..., table.shape[-1] // 2 - 1 :].mean(axis=-1)
        return 0.5 ** (within.sum(axis=-1) + np.maximum(value - table[..., -1], 0) / step)

    def height(self, value: ArrayLike) -> Floats:
        return np.maximum(-np.log(np.maximum(self.sf(value), 1e-300)), 1)


#: 2F in Gaussian noise, which is a χ² with four degrees of freedom.
TWO_F = TwoExponentials(np.array([2.0, 2.0]))


def distribution_in(dataset: xr.Dataset) -> tuple[type[Distribution], str]:
    """The kind of distribution that a search's Dataset holds, and the name of its table."""
    for kind in (Empirical, ExponentialSum, TwoExponentials):
        if (name := next(iter(kind.variables))) in dataset:
            return kind, name
    raise InputError("This Dataset has no noise_scales. Give one from Search.dataset or Result.dataset.")
