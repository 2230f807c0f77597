"""`mifem rates`: samples a grid of indices, and collects what it shows."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from mifem_dolfinx.commands.context import open_context
from mifem_dolfinx.commands.results import known
from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.admission import refuse_huge
from mifem_dolfinx.estimator.survey import clear_moments, fitted_rate, grid_plan, telescoping
from mifem_dolfinx.options import RatesOptions
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.report.result import FORMAT
from mifem_dolfinx.sampling.differences import Difference

_CELLS = 10_000  # by default, the grid ends at the first level that has so many


def measure_rates(problem: Problem, options: RatesOptions) -> dict[str, Any]:
    """Returns the moments of the differences and their fitted rates, as `--json` prints them."""
    if not problem.refine:
        raise InputError("mesh.refine is false, so there are no finer levels to take rates from.")
    with open_context(problem, options.sampling(), None, progress=True) as context:
        model = context.model
        levels = options.levels
        if levels is None:
            levels = next(n for n in range(2, 99) if (model.expected_cells((n,)) or 0) >= _CELLS)
        refuse_huge(model, levels, 2 ** min(options.truncations, 999), options.samples)
        plan = grid_plan((levels,), options.truncations, model.length, options.samples)
        context.admit(plan, options.sampler)
        sampling = context.sampling(options.sampler, options.seed)
        sampling.extend(plan)
        *grid, top = plan
        check = telescoping(sampling, grid, top)

    tallies = {difference: sampling.tallies[difference] for difference in grid}
    clear = {d: clear_moments(tally, model.accuracy) for d, tally in tallies.items()}
    h = {level: problem.shrink**level for level in range(levels + 1)}
    s = {difference.index[-1]: float(difference.terms) for difference in grid}

    def rates(values: Mapping[Difference, float]) -> dict[str, Any]:
        by_index = {difference.index: value for difference, value in values.items()}
        fits = {"h": fitted_rate(by_index, 0, h), "terms": fitted_rate(by_index, 1, s)}
        return {x: {k: known(v) for k, v in fit._asdict().items()} for x, fit in fits.items()}

    def named(values: Any) -> dict[str, float | None]:
        return dict(zip(model.quantities, map(known, values), strict=True))

    return {
        "format": FORMAT,
        "problem": model.name,
        "settings": asdict(options) | {"levels": levels},
        "indices": [
            {
                "level": difference.level[0],
                "truncation": difference.index[-1],
                "terms": difference.terms,
                "mean": named(tally.mean),
                "standard_error": named(tally.noise.variance**0.5),
                "variance": named(tally.samples.variance),
                "kurtosis": named(tally.samples.kurtosis),
                "seconds_per_sample": tally.seconds / tally.count,
            }
            for difference, tally in tallies.items()
        ],
        "rates": {
            moment: {
                name: rates({d: moments[moment][q] for d, moments in clear.items()})
                for q, name in enumerate(model.quantities)
            }
            for moment in ("mean", "variance")
        }
        | {"cost": rates({d: tally.seconds / tally.count for d, tally in tallies.items()})},
        "telescoping": asdict(check) | {"holds": check.holds},
    }
