"""Flow through the unit square or cube in seven lognormal media, with the mean outflow of each.

The values are the limit of an independent solver, a resistor network with a Fourier series for the
field, on grids of up to 256² and 64³ cells. Their bounds hold with 95 % confidence.
"""

from typing import NamedTuple


class Medium(NamedTuple):
    """log A has a Matérn covariance, which is the exponential one for a smoothness of 1/2."""

    dim: int
    variance: float
    smoothness: float
    length: float | list[float]
    outflow: float
    bound: float

    def write(self, path):
        """Writes the problem file, and returns its path."""
        kind = f'"matern", smoothness = {self.smoothness}'
        if self.smoothness == 0.5:
            kind = '"exponential"'
        path.write_text(f"""
            mesh.builtin = "{"square" if self.dim == 2 else "cube"}"
            dirichlet = {{ left = 1, right = 0 }}
            quantities.outflow.flux = "right"
            [coefficient]
            covariance = {{ kind = {kind}, variance = {self.variance}, length = {self.length} }}
            transform = "exp"
        """)
        return path


MEDIA = {
    "rough": Medium(2, 1, 0.5, 0.3, 1.1332, 5e-4),
    "flowcell": Medium(2, 1, 0.5, 0.1, 1.0264, 4e-4),
    "strong": Medium(2, 3, 0.5, 0.1, 1.0917, 1.1e-3),
    "short": Medium(2, 1, 1.5, 0.03, 1.0026, 5e-4),
    "layered": Medium(2, 1, 1.5, [0.5, 0.05], 1.5088, 2.2e-3),
    "solid": Medium(3, 1, 1.5, 0.3, 1.2530, 1.4e-3),
    "rough-solid": Medium(3, 1, 0.5, 0.2, 1.2110, 1.3e-3),
}
