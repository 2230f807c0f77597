# %% [markdown]
# # A graded L-shape
#
# At a re-entrant corner the solution behaves like $r^{2/3}$. On uniform meshes the error of $G(u)$
# then falls only like $h^{4/3}$. Cells that shrink like $r^{1/3}$ towards the corner bring back
# $h^2$. The package finds such corners, and grades towards them, by itself.
#
# The coefficient is that of the square, $f = 1$, and $G(u)$ is the integral of $u$ over
# $(0, \frac12)^2$, which touches the corner.

# %%
from dataclasses import replace
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import pyvista

import mifem_dolfinx as mifem

pyvista.set_jupyter_backend("static")
graded, folder = mifem.load_problem("lshape"), TemporaryDirectory()

result = mifem.estimate(graded, rtol=1e-3, output=folder.name, fields=True)
result

# %%
mesh = pyvista.read(f"{folder.name}/report-mesh.vtu")
fields = pyvista.read(f"{folder.name}/fields.vtu")
fields["standard deviation"] = fields["variance"] ** 0.5

plotter = pyvista.Plotter(shape=(1, 2), window_size=(1300, 600), border=False)
shades = {"scalars": "probe", "cmap": ["white", "#8dd3c7"], "show_scalar_bar": False}
plotter.add_mesh(mesh, **shades, show_edges=True, lighting=False)
plotter.add_text("a graded level, and the region of G", font_size=11)
plotter.camera_position = [(0, 0.05, 4.6), (0, 0.05, 0), (0, 1, 0)]
plotter.subplot(0, 1)
bar = {"position_x": 0.2, "n_labels": 2, "fmt": "%.3f"}
hills = fields.warp_by_scalar("mean", factor=2.5)
plotter.add_mesh(hills, scalars="standard deviation", cmap="magma", scalar_bar_args=bar)
plotter.add_text("the mean of u, as height", font_size=11)
plotter.camera_position = [(2.6, -3.2, 3.3), (-0.1, 0.1, 0), (0, 0, 1)]
plotter.show()

# %% [markdown]
# ## What the grading gains
# With no terms of the expansion, one sample is a deterministic solve. We compare it, level by
# level, with cubic elements on a fine mesh. An order of $h^2$ is a slope of $-1$ in the cells.


# %%
def solve(problem, level):
    found = mifem.estimate(problem, level=level, terms=0, samples=1)
    return found.indices[0].cells, found.quantities["G"].mean


_, exact = solve(replace(graded, degree=3, shrink=0.5), 3)
uniform = replace(graded, grade_towards=[], shrink=0.5)

_, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
slopes = {}
for name, problem, levels in [("uniform", uniform, range(7)), ("graded", graded, range(9))]:
    cells, values = np.transpose([solve(problem, level) for level in levels])
    errors = np.abs(values / exact - 1)
    slopes[name] = np.polyfit(np.log(cells[-3:]), np.log(errors[-3:]), 1)[0]
    axes.loglog(cells, errors, "o-", label=f"{name}: slope {slopes[name]:.2f}")
axes.set(xlabel="cells", ylabel="relative error of G")
axes.legend()
plt.show()
