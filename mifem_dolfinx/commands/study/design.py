"""What the study runs. The command line reads its names, so this imports nothing heavy."""

from typing import NamedTuple


class Experiment(NamedTuple):
    """The size of one of the paper's experiments, and the levels that its figure shows."""

    runs: int
    """The number of independent runs of each rule."""
    last: dict[str, int]
    """The largest N of each rule. Those with long expansions stop sooner."""
    shown_levels: tuple[int, int]

    def ends(self, N: int | None) -> dict[str, int]:
        """Returns `last`, scaled so that the symmetrised rule ends at N."""
        own = self.last["symmetric"]
        return {rule: round(last * (N or own) / own) for rule, last in self.last.items()}


EXPERIMENTS = {
    "square": Experiment(20, {"plain": 8, "symmetric": 8, "multilevel": 7}, (1, 3)),
    "lshape": Experiment(4, {"plain": 9, "symmetric": 10, "multilevel": 7}, (3, 5)),
}
SAMPLER = {"plain": "plain", "symmetric": "symmetric", "multilevel": "plain"}
"""The sampler of each rule that the study compares."""
