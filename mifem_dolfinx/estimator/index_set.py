"""Downward-closed index sets of any shape, which grow wherever that removes the most bias."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from mifem_dolfinx.estimator.allocation import Growth
from mifem_dolfinx.estimator.assessment import Assessment
from mifem_dolfinx.estimator.below import Joined, all_pieces, pieces, placed_pieces
from mifem_dolfinx.estimator.bias import Tail, tails, total_bias
from mifem_dolfinx.estimator.borrowing import index_noise
from mifem_dolfinx.estimator.methods import METHODS, multi_index
from mifem_dolfinx.estimator.search import DEAR_SECONDS, Search
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.estimator.truncations import Truncations
from mifem_dolfinx.sampling.differences import Difference, Index, Plan, box, shifted, simplex
from mifem_dolfinx.sampling.noise import total_noise
from mifem_dolfinx.support.arrays import Floats

_FIRST_LEVELS = (2, 4)  # the start reaches the first, and the second as far as it is cheap
_CHEAP_SECONDS = 0.035
_BLIND_TERMS = 256  # without an outlook, so many terms are tried before their decay is trusted
_LONGEST_LIST = 4096  # a finite expansion up to this length is tried to its end


@dataclass(frozen=True)
class IndexSets(Search):
    """The search for any model. Whichever method sums, the mixed differences give the bias."""

    terms: Truncations

    @property
    def keeps_samples(self) -> bool:
        return self.method.telescopes_truncations

    @property
    def pilot_terms(self) -> int:
        return self.terms(0)

    def terms_of(self, truncation: int) -> int:
        return self.terms(truncation)

    def stored_indices(self, stored: Mapping[Difference, list[int]]) -> list[Index]:
        drawn = [d.index for d, counts in stored.items() if counts and min(d.index) >= 0]
        mixed, model = multi_index(drawn, self.terms), self.sampling.model
        return [index for index, d in mixed.items() if all(map(stored.get, pieces(d, model)))]

    def first(self, seconds: float = inf) -> frozenset[Index]:
        """Returns enough to measure a rate in every direction, and to meet modes that come late."""
        model, none = self.sampling.model, frozenset[Index]()
        mixed = replace(self, method=METHODS["mimc"])  # so that every method starts alike
        origin = (0,) * (model.directions + 1)
        last = 2 if model.length is None else self.terms.reaching(model.length)
        tops = [index for index in simplex(len(origin), 2) if index[-1] <= last]
        alone = model.directions == 1 and mixed.starts_on_level_0(frozenset(box((1, 0))), seconds)
        if alone:
            tops = [index for index in tops if index[0] == 0]
        # Where level 0 is large already, the rate waits until the tolerance asks for level 2.
        second = frozenset(index for index in tops if 2 in index[:-1])
        dear = min(seconds, DEAR_SECONDS)
        if not mixed.fits(frozenset(tops)) or mixed.extra_cost(none, second) > dear:
            tops = [index for index in tops if index not in second]
        for direction in range(0 if alone else model.directions):
            least, most = _FIRST_LEVELS
            axis = [shifted(origin, direction, level) for level in range(least + 1, most + 1)]
            tops += [index for index in axis if mixed.extra_cost(none, {index}) < _CHEAP_SECONDS]
        if model.length is not None and model.length <= _LONGEST_LIST:
            end = (*origin[:-1], last)
            if model.outlook is None or mixed.extra_cost(none, box(end)) <= seconds:
                tops.append(end)
        elif model.outlook is None:
            tops.append((*origin[:-1], self.terms.reaching(_BLIND_TERMS)))
        return self.grown(none, tops)

    def grown(self, indices: frozenset[Index], new: Iterable[Index]) -> frozenset[Index]:
        """Without an outlook every level gets every truncation, since any may hide a mode."""
        tops = list(new)
        if self.sampling.model.outlook is None:
            longest = max(index[-1] for index in [*indices, *tops])
            tops = [(*index[:-1], longest) for index in [*indices, *tops]]
        return indices.union(*(box(top) for top in set(tops) - indices))

    def pilots(self, indices: Iterable[Index]) -> Plan:
        indices = list(indices)
        mixed, summed = multi_index(indices, self.terms), self._summed(indices)
        differences = all_pieces([*mixed.values(), *summed.values()], self.sampling.model)
        return {difference: self.pilot(difference) for difference in differences}

    def assess(self, indices: frozenset[Index]) -> Assessment:
        tallies, model = self.sampling.tallies, self.sampling.model
        mixed, summed = (
            multi_index(indices, self.terms),
            placed_pieces(self._summed(indices), model),
        )
        joined = {i: Joined({p: tallies[p] for p in pieces(d, model)}) for i, d in mixed.items()}
        grid = {index: whole.measured for index, whole in joined.items()}
        missing = tails(grid, model, self.terms, self._extrapolated_from(indices))

        zero: Floats = np.zeros(len(model.quantities))
        added = np.zeros((2, len(zero)))
        uncertain = dict.fromkeys(all_pieces(mixed.values(), model), zero)
        for tail in missing:
            for last, tally in joined[tail.last].tallies.items():
                added += tail.weight * np.array([tally.mean, tally.variance_share(last)])
            for source, part in tail.uncertain_parts():
                for piece, share in joined[source].shares.items():
                    uncertain[piece] = uncertain[piece] + share * part
        growths, blocked = self._growths(indices, missing)

        noise = index_noise(
            {index: tallies[difference] for index, difference in summed.items()}, model
        )
        used = {difference: tallies[difference] for difference in summed.values()}
        summary = Summary(used, total_noise(noise.values()), *total_bias(missing, model), *added)
        rounding = self.irreducible(summary, grid)
        variances = {summed[index]: part.variance for index, part in noise.items()}
        summary = replace(summary, bias=summary.bias + rounding)
        return Assessment(indices, summary, variances, uncertain, growths, blocked, rounding)

    def _growths(
        self, indices: frozenset[Index], missing: list[Tail]
    ) -> tuple[list[Growth], Floats]:
        """Returns the first indices of the tails that fit, and the bias of those that do not."""
        zero: Floats = np.zeros(len(self.sampling.model.quantities))
        beyond: dict[Index, list[Floats]] = defaultdict(list)
        for tail in missing:
            uncertain = sum((part for _, part in tail.uncertain_parts()), zero)
            beyond[shifted(tail.last, tail.direction, 1)].append(np.array([tail.bias, uncertain]))
        growths, blocked = [], zero
        for start, parts in beyond.items():
            (bias, uncertain), larger = np.sum(parts, axis=0), self.grown(indices, [start])
            if self.fits(larger):
                growths.append(Growth(start, bias - uncertain, self.extra_cost(indices, larger)))
            else:
                blocked = blocked + bias - uncertain
        return growths, blocked

    def _summed(self, indices: Iterable[Index]) -> dict[Index, Difference]:
        return self.method.differences(list(indices), self.terms)

    def _extrapolated_from(self, indices: frozenset[Index]) -> float:
        """Returns the first level after which a tail is missing from what the method adds up."""
        if not (self.extrapolates and self.method.telescopes_levels):
            return inf
        return 0 if self.method.telescopes_truncations else max(indices)[0]
