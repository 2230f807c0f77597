"""The work model of differences: their seconds and bytes, from the model's formulas.

Every decision of a run rests on these figures and not on a clock, so that a seed gives the same
result on any machine and any number of ranks.
"""

from collections.abc import Iterable
from math import inf

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.sampling.differences import Difference, Plan, Solve, most_terms
from mifem_dolfinx.sampling.model import ExtendedModel
from mifem_dolfinx.sampling.samplers import Sampler


class WorkModel:
    """What it takes to sample the differences of one model with one sampler."""

    def __init__(self, model: ExtendedModel, sampler: Sampler) -> None:
        self.model, self.sampler = model, sampler
        self._costs: dict[Difference, float] = {}

    def cost(self, difference: Difference) -> float:
        """Returns the seconds of one sample, with its antithetic partner if it has one."""
        if difference not in self._costs:
            self._costs[difference] = sum(
                self._solve_cost(solve) * self.sampler.copies(difference, solve.terms)
                for solve in difference.solves
            )
        return self._costs[difference]

    def forget(self) -> None:
        """Drops the costs that it has kept, since the model's levels have changed their sizes."""
        self._costs.clear()

    def setup_cost(self, differences: Iterable[Difference]) -> float:
        """Returns the seconds that it takes to build the finest level of each difference."""
        return sum(self.model.setup_cost(*pair) for pair in most_terms(differences).items())

    def seconds(self, plan: Plan) -> float:
        """Returns the time of a plan on one rank, with its set-up and for the chosen solver."""
        return self.setup_cost(plan) + sum(count * self.time(d) for d, count in plan.items())

    def time(self, difference: Difference) -> float:
        """Returns the `cost` for the solver that was chosen. No result may depend on it."""
        return self.cost(difference) * self.model.slowdown(difference.level, difference.terms)

    def memory(self, differences: Iterable[Difference]) -> float:
        """Returns the bytes of a rank that comes to hold all their levels, as any rank may."""
        return sum(self.model.memory(*pair) for pair in most_terms(differences).items())

    def _solve_cost(self, solve: Solve) -> float:
        _, level, terms = solve
        cost = self.model.cost(level, terms)
        if not 0 < cost < inf:
            raise InputError(f"{self.model.name}: cost({level}, {terms}) is {cost}, not positive.")
        return cost
