"""A downward-closed set of indices, and what it costs to make it larger."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import ceil, floor, inf, log2

from mifem_dolfinx.estimator.methods import Method, multi_index, single_level
from mifem_dolfinx.estimator.truncations import Truncations
from mifem_dolfinx.sampling.differences import Difference, Index, box, shifted, simplex
from mifem_dolfinx.sampling.sampling import Plan, Sampling

_PILOT_SAMPLES = (4, 1024)
_PILOT_SECONDS = 5e-4  # cheap indices get what this buys
_FIRST_LEVELS = (2, 4)  # the start reaches the first, and the second if it is cheap
_CHEAP_SECONDS = 0.035
_DEAR_SECONDS = 5
_HORIZON = 256  # terms that are tried blindly when there is no outlook
_LONGEST_LIST = 4096  # a finite expansion up to this length is tried to its end
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Search(ABC):
    """The rules by which the index sets of one run start and grow."""

    sampling: Sampling
    method: Method
    memory: float
    """The bytes that the levels may take."""
    extrapolates: bool
    most_terms = 1 << 20

    @property
    @abstractmethod
    def keeps_samples(self) -> bool:
        """Whether the method still adds up the same differences after the set has grown."""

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
        """Returns the first samples of all differences that the estimate and its error need."""

    @abstractmethod
    def terms_of(self, truncation: int) -> int:
        """Returns s_ν."""

    def extra_cost(self, indices: frozenset[Index], larger: Iterable[Index]) -> float:
        """The modelled seconds of the set-up and the pilots that `larger` adds to `indices`."""
        old = self.pilots(indices) if indices else {}
        new = self.pilots(larger)
        samples = sum(count * self.sampling.cost(d) for d, count in new.items() if d not in old)
        return samples + self.sampling.setup_cost({**old, **new}) - self.sampling.setup_cost(old)

    def fits(self, indices: frozenset[Index]) -> bool:
        """A model that does not state its memory still cannot grow without end."""
        *levels, truncation = map(max, zip(*indices, strict=True))
        if max(levels, default=0) > _MOST_LEVELS or self.terms_of(truncation) > self.most_terms:
            return False
        return self.sampling.memory(self.pilots(indices)) <= self.memory

    def pilot(self, difference: Difference) -> int:
        """Returns the number of samples with which a difference starts."""
        least, most = _PILOT_SAMPLES
        copies = 1 + self.sampling.sampler.is_antithetic(difference, difference.terms)
        least = max(least, 2 ** floor(log2(self.sampling.model.together / copies)))
        if len(difference.solves) == 1:  # it has no neighbour to borrow a variance from
            least = 2 ** ceil(log2(self.sampling.model.first_samples))
        affordable = 2 ** floor(log2(_PILOT_SECONDS / self.sampling.cost(difference)))
        return max(min(affordable, most), least)


@dataclass(frozen=True)
class IndexSets(Search):
    """Downward-closed sets of any shape, which grow wherever that removes the most bias."""

    terms: Truncations

    @property
    def keeps_samples(self) -> bool:
        return self.method is multi_index

    def terms_of(self, truncation: int) -> int:
        return self.terms(truncation)

    def stored_indices(self, stored: Mapping[Difference, list[int]]) -> list[Index]:
        mixed = multi_index([d.index for d, counts in stored.items() if counts], self.terms)
        return [index for index, difference in mixed.items() if stored.get(difference)]

    def first(self, seconds: float = inf) -> frozenset[Index]:
        """Enough to measure a rate in every direction, and to meet modes that come late."""
        model, alike = self.sampling.model, replace(self, method=multi_index)  # for every method
        origin = (0,) * (model.directions + 1)
        last = 2 if model.length is None else self.terms.reaching(model.length)
        tops = [index for index in simplex(len(origin), 2) if index[-1] <= last]
        # Where level 0 is large already, the rate waits until the tolerance asks for level 2.
        far = frozenset(index for index in tops if 2 in index[:-1])
        dear = min(seconds, _DEAR_SECONDS)
        if not alike.fits(frozenset(tops)) or alike.extra_cost(frozenset(), far) > dear:
            tops = [index for index in tops if index not in far]
        for direction in range(model.directions):
            least, most = _FIRST_LEVELS
            axis = [shifted(origin, direction, level) for level in range(least + 1, most + 1)]
            tops += [i for i in axis if alike.extra_cost(frozenset(), {i}) < _CHEAP_SECONDS]
        if model.length is not None and model.length <= _LONGEST_LIST:
            end = (*origin[:-1], last)
            if model.outlook is None or alike.extra_cost(frozenset(), box(end)) <= seconds:
                tops.append(end)
        elif model.outlook is None:
            tops.append((*origin[:-1], self.terms.reaching(_HORIZON)))
        return self.grown(frozenset(), tops)

    def grown(self, indices: frozenset[Index], new: Iterable[Index]) -> frozenset[Index]:
        """Without an outlook every level gets every truncation: any of them may hide a mode."""
        tops = list(new)
        if self.sampling.model.outlook is None:
            longest = max(index[-1] for index in [*indices, *tops])
            tops = [(*index[:-1], longest) for index in [*indices, *tops]]
        return indices.union(*(box(top) for top in set(tops) - indices))

    def extrapolated_from(self, indices: frozenset[Index]) -> float:
        """The first level at which an arm is missing from what the method adds up."""
        if not self.extrapolates or self.method is single_level:
            return inf
        return 0 if self.method is multi_index else max(indices)[0]

    def pilots(self, indices: Iterable[Index]) -> Plan:
        """The first samples of the multi-index set, and of the differences that are added up."""
        indices = list(indices)
        differences = (
            d for m in (multi_index, self.method) for d in m(indices, self.terms).values()
        )
        return {difference: self.pilot(difference) for difference in differences}
