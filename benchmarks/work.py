"""The time that each method and sampler takes to reach an error, on one core.

python -m benchmarks.work [--plot docs/images/work.png]
"""

from argparse import ArgumentParser

from matplotlib.figure import Figure

import mifem_dolfinx as mifem
from benchmarks.references import REFERENCES
from benchmarks.tools import conclude, header, row

TOLERANCES = {
    "square": (1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
    "lshape": (1e-2, 3e-3, 1e-3, 3e-4, 1e-4),
}
DEFAULT = ("mimc", "sobol")
STYLES = {
    DEFAULT: "C0o-",
    ("mimc", "symmetric"): "C0s--",
    ("mimc", "plain"): "C0^:",
    ("mlmc", "sobol"): "C1o-",
    ("mc", "sobol"): "C2o-",
}
SLACK = 1.2  # by the work model, the default may cost this much more than the cheapest
PATIENCE = 30  # seconds: a run is given up after so long


def measure(name, rtol, method, sampler):
    """The result, or None if it takes too long."""
    options = {"rtol": rtol, "method": method, "sampler": sampler}
    # The trial leaves in the cache what depends on the problem alone.
    if not mifem.estimate(mifem.load_problem(name), **options, budget=PATIENCE).converged:
        return None
    result = mifem.estimate(mifem.load_problem(name), **options)
    for quantity, G in result.quantities.items():
        reference = REFERENCES[name][quantity]
        if abs(G.mean - reference.mean) > 2 * G.error + reference.uncertainty:
            raise RuntimeError(f"{name} with {options} is wrong: {result}")
    return result


def compare(name, axes):
    """Prints a table, and gives the tolerances at which the default is not among the cheapest."""
    tolerances, found = TOLERANCES[name], {}
    header(f"`{name}`", *(f"{rtol:.0e}" for rtol in tolerances))
    for key, style in STYLES.items():
        found[key] = results = []
        for rtol in tolerances:
            if (result := measure(name, rtol, *key)) is None:
                break
            results.append(result)
        seconds = [result.seconds["total"] for result in results]
        errors = [max(G.error / G.mean for G in r.quantities.values()) for r in results]
        axes.loglog(errors, seconds, style, label=", ".join(key), markersize=4)
        row(
            ", ".join(key),
            *(f"{s:.1f}" for s in seconds),
            *["–"] * (len(tolerances) - len(seconds)),
        )
    axes.set(title=name, xlabel="relative error bar")
    axes.invert_xaxis()
    axes.grid(alpha=0.3)
    for number, result in enumerate(found[DEFAULT]):
        least = min(
            results[number].modelled_seconds for results in found.values() if results[number:]
        )
        if result.modelled_seconds > SLACK * least:
            yield f"{name} at {tolerances[number]}"


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE")
    figure, path = Figure(figsize=(8, 3.6), layout="constrained"), parser.parse_args().plot
    panels = figure.subplots(1, len(TOLERANCES), sharey=True)
    missed = [miss for pair in zip(TOLERANCES, panels, strict=True) for miss in compare(*pair)]
    panels[0].set_ylabel("seconds on one core")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    if path:
        figure.savefig(path, dpi=130)
    conclude(missed)


if __name__ == "__main__":
    main()
