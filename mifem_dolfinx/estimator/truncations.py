"""The truncations s_ν of an adaptive run."""

from bisect import bisect_left

from mifem_dolfinx.sampling.model import ExtendedModel

_REDUCTION = 16  # of the omitted effect by each truncation, where the outlook tells
_MOST_FIRST_TERMS = 64
# An early term changes a tail far more than the mean, so a difference that adds it is not small.
_TERMS_OF_A_LAW = 16
_LEAST_GROWTH = 1.5  # a truncation stops short at a cheap end only if it still grows so much


class Truncations:
    """The function ν ↦ s_ν. It grows by a factor of 4, or by 2 to 4 as the outlook suggests."""

    def __init__(self, model: ExtendedModel, for_a_law: bool = False) -> None:
        """A truncation `for_a_law` serves statistics, and not only means."""
        self._model = model
        self._least = max(model.first_terms, _TERMS_OF_A_LAW if for_a_law else 0)
        self._terms: list[int] = []

    def __call__(self, truncation: int) -> int:
        while len(self._terms) <= truncation:
            terms = self._after(self._terms[-1] if self._terms else 0)
            self._terms.append(
                terms if self._model.length is None else min(terms, self._model.length)
            )
        return self._terms[truncation]

    def reaching(self, terms: int) -> int:
        """Returns the first truncation that has `terms` terms, or all that there are."""
        truncation = 0
        while self(truncation) < terms and self(truncation) != self._model.length:
            truncation += 1
        return truncation

    def _after(self, terms: int) -> int:
        """Returns the terms of the truncation that follows one with so many."""
        outlook = self._model.outlook
        if outlook is None:
            return max(4 * terms, self._least, 1)
        # Modes that matter alike stay together: a difference between them would not be small.
        choices = range(2 * terms, 4 * terms + 1) if terms else range(1, _MOST_FIRST_TERMS + 1)
        goal = outlook.omitted(terms) / _REDUCTION
        first = bisect_left(choices, True, key=lambda choice: outlook.omitted(choice) <= goal)
        chosen = choices[min(first, len(choices) - 1)]
        end = outlook.cheap_end(chosen)
        return max(end if end > _LEAST_GROWTH * terms else chosen, self._least)
