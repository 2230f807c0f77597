"""What the study runs."""

from typing import NamedTuple

from mifem_dolfinx.estimator.fixed import multilevel_plan, paper_plan
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.sampling.sampling import Plan


class Experiment(NamedTuple):
    runs: int
    last: dict[str, int]
    """The largest N of each rule. Those with long expansions stop sooner."""
    shown_levels: tuple[int, int]

    def ends(self, N: int | None) -> dict[str, int]:
        """`last`, scaled so that the symmetrised rule ends at N."""
        own = self.last["symmetric"]
        return {rule: round(last * (N or own) / own) for rule, last in self.last.items()}


EXPERIMENTS = {
    "square": Experiment(20, {"plain": 8, "symmetric": 8, "multilevel": 7}, (1, 3)),
    "lshape": Experiment(4, {"plain": 9, "symmetric": 10, "multilevel": 7}, (3, 5)),
}
SAMPLER = {"plain": "plain", "symmetric": "symmetric", "multilevel": "plain"}


def plan_of(rule: str, model: FiniteElementModel, N: int) -> Plan:
    plan = multilevel_plan if rule == "multilevel" else paper_plan
    return plan(model, model.schedule(symmetrised=rule == "symmetric"), N)
