"""The rules by which the index sets of an adaptive run start, grow and are judged."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from math import ceil, floor, inf, log2

import numpy as np

from mifem_dolfinx.estimator.assessment import Assessment
from mifem_dolfinx.estimator.bias import Grid, stuck_bias
from mifem_dolfinx.estimator.methods import Method
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.differences import Difference, Index, Plan
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.support.arrays import Floats

_PILOT_SAMPLES = (4, 1024)
_PILOTS_OF_A_LAW = 32  # Fewer samples show a difference's mean, and not where in the law it acts.
_PILOT_SECONDS = 5e-4  # a cheap difference gets as many pilot samples as this buys
_MOST_LEVELS = 100  # a model that does not state its memory still must not grow without end
DEAR_SECONDS = 2
"""Where the first set would take longer, it leaves out the level that would measure a rate."""
_DEAR_FIRST_STEP = 0.75  # seconds: beyond this, level 1 waits until the tolerance asks for it


def finest_level(indices: Iterable[Index]) -> int:
    """Returns the highest level of a set in any direction."""
    return max(level for index in indices for level in (0, *index[:-1]))


@dataclass(frozen=True)
class Search(ABC):
    """What the adaptive loop needs to know of a family of index sets."""

    sampling: Sampling
    method: Method
    memory: float
    """The bytes that the levels may take on each rank."""
    extrapolates: bool
    """Whether the estimate may include what is expected of levels that were not solved."""
    most_terms = 1 << 20

    @property
    @abstractmethod
    def keeps_samples(self) -> bool:
        """Whether the method still adds up the same differences after the set has grown."""

    @property
    @abstractmethod
    def pilot_terms(self) -> int:
        """The number of terms of the samples on which the model measures its mesh error."""

    @abstractmethod
    def first(self, seconds: float = inf) -> frozenset[Index]:
        """Returns the set with which a run starts. It leaves out what it can to keep `seconds`."""

    @abstractmethod
    def grown(self, indices: frozenset[Index], new: Iterable[Index]) -> frozenset[Index]:
        """Returns the smallest admissible set that has the `indices` and the `new` ones."""

    @abstractmethod
    def stored_indices(self, stored: Mapping[Difference, list[int]]) -> list[Index]:
        """Returns the indices at which an earlier run has left samples."""

    @abstractmethod
    def pilots(self, indices: Iterable[Index]) -> Plan:
        """Returns the pilot samples of all differences that the estimate and its error need."""

    @abstractmethod
    def terms_of(self, truncation: int) -> int:
        """Returns s_ν."""

    @abstractmethod
    def assess(self, indices: frozenset[Index]) -> Assessment:
        """Returns the estimate on a set that has its pilot samples, and the parts of its error."""

    def judge(self, indices: frozenset[Index]) -> Callable[[Sampling], Assessment]:
        """Returns the function that assesses a set for any tallies of its differences."""
        return lambda sampling: replace(self, sampling=sampling).assess(indices)

    def prepare(self, indices: frozenset[Index], seconds: float = inf) -> None:
        """Has the model choose and measure the levels of a set. It is collective."""
        self.sampling.prepare((finest_level(indices),), self.pilot_terms, seconds)

    def starts_on_level_0(self, with_level_1: frozenset[Index], seconds: float) -> bool:
        """Tells whether the first set does without level 1, which is dear or not wanted."""
        model = self.sampling.model
        if not (model.refinable and model.judges_level_0):
            return not model.refinable
        on_level_0 = frozenset(index for index in with_level_1 if index[0] == 0)
        dear = min(seconds, _DEAR_FIRST_STEP)
        return not self.fits(with_level_1) or self.extra_cost(on_level_0, with_level_1) > dear

    def extra_cost(self, indices: frozenset[Index], larger: Iterable[Index]) -> float:
        """Returns the modelled seconds of the set-up and the pilots that `larger` adds."""
        work, new = self.sampling.work, self.pilots(larger)
        old = self.pilots(indices) if indices else {}
        samples = sum(count * work.cost(d) for d, count in new.items() if d not in old)
        return samples + work.setup_cost({**old, **new}) - work.setup_cost(old)

    def irreducible(self, summary: Summary, grid: Grid) -> Floats:
        """Returns the bias that double precision leaves in the solves, cells and points."""
        model, stretch = self.sampling.model, self.sampling.sampler.stretch
        beyond_reach = stretch.beyond_reach * np.abs(summary.mean) if stretch else 0
        return model.accuracy * summary.scale + stuck_bias(grid, model) + beyond_reach

    def fits(self, indices: frozenset[Index]) -> bool:
        """Tells whether a rank can hold all levels of a set."""
        *levels, truncation = map(max, zip(*indices, strict=True))
        finest = _MOST_LEVELS if self.sampling.model.refinable else 0
        if max(levels, default=0) > finest or self.terms_of(truncation) > self.most_terms:
            return False
        return self.sampling.work.memory(self.pilots(indices)) <= self.memory

    def pilot(self, difference: Difference) -> int:
        """Returns the number of samples with which a difference starts: a full batch at least."""
        model, (least, most) = self.sampling.model, _PILOT_SAMPLES
        if self.sampling.statistics and difference.terms:
            least = _PILOTS_OF_A_LAW
        stretch = self.sampling.sampler.stretch
        copies = self.sampling.sampler.copies(difference, difference.terms)
        least = max(least, 2 ** floor(log2(model.together / copies)))
        # The first index has no neighbour to borrow a variance from. Nor can a level below the mesh
        # vouch for level 0, if it may miss an event altogether.
        unvouched = model.below and difference.index <= (0, 0) and model.may_be_flat().any()
        if len(difference.solves) == 1 or (unvouched and difference.index[-1] == 0):
            weighted = stretch.pilot_samples(model.continuous) if stretch else 0
            least = 2 ** ceil(log2(max(model.first_samples, weighted)))
        elif difference.index[-1] == 0 and model.is_adapted(max(difference.level, default=0)):
            least = max(least, self._pilots_of_an_adapted_level(difference))
        affordable = 2 ** floor(log2(_PILOT_SECONDS / self.sampling.work.cost(difference)))
        return max(min(affordable, most), least)

    def _pilots_of_an_adapted_level(self, difference: Difference) -> int:
        """Returns as many as the first index has, if they take no longer than the level's set-up.

        A level that resolves a feature for the first time may hold most of the quantity, with all
        its skewness.
        """
        work = self.sampling.work
        affordable = max(work.setup_cost([difference]) / work.cost(difference), 1)
        return int(2 ** floor(log2(min(affordable, self.sampling.model.first_samples))))
