# %% [markdown]
# # Lognormal flow on your own geometry
#
# Water seeps under a weir, through sand whose conductivity $A$ is known only by its statistics:
# $\log A$ is a Gaussian field with a Matérn covariance. The head $u$ solves
# $-\nabla\cdot(A\nabla u) = 0$. How much water is lost, and how hard does it lift the apron?
#
# The geometry is a Gmsh script that names its sides, and the problem file refers to these names.

# %%
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pyvista

import mifem_dolfinx as mifem

pyvista.set_jupyter_backend("static")
print(Path("weir.geo").read_text(), Path("weir.toml").read_text(), sep="\n")

# %% [markdown]
# The next cell is `mifem run weir.toml --rtol 5e-3 --fields --output DIR`. The package expands the
# field in waves, and gives each level those that it resolves. It also grades the meshes towards the
# tip of the pile, and towards the ends of the weir, where the boundary condition changes.

# %%
weir, folder = mifem.load_problem("weir.toml"), TemporaryDirectory()
result = mifem.estimate(weir, rtol=5e-3, output=folder.name, fields=True)
result

# %% [markdown]
# The geometry and the law of $A$ are symmetric, so the mean head below the pile has to be 2 m.

# %%
mesh = pyvista.read(f"{folder.name}/report-mesh.vtu")
sample = pyvista.read(f"{folder.name}/report-coefficient.vtu")
fields = pyvista.read(f"{folder.name}/fields.vtu")
fields["mean"], fields["deviation"] = fields["mean"].clip(0), fields["variance"] ** 0.5

plotter = pyvista.Plotter(shape=(4, 1), window_size=(1100, 1120), border=False)
plotter.add_mesh(mesh, color="white", show_edges=True, lighting=False)
plotter.add_text("a graded level", font_size=11)
for row, (grid, name, title, look) in enumerate(
    [
        (sample, "A", "a sample of the conductivity", {"cmap": "cividis", "log_scale": True}),
        (fields, "mean", "the mean head", {"cmap": "viridis", "n_colors": 16}),
        (fields, "deviation", "its standard deviation", {"cmap": "magma"}),
    ],
    start=1,
):
    plotter.subplot(row, 0)
    bar = {"title": " " * row, "vertical": True, "height": 0.8, "n_labels": 3, "fmt": "%.2f"}
    plotter.add_mesh(grid.copy(), scalars=name, **look, lighting=False, scalar_bar_args=bar)
    plotter.add_text(title, font_size=11)
plotter.link_views()
plotter.camera_position = [(2, -4.2, 25), (2, -4.2, 0), (0, 1, 0)]
plotter.show()

# %% [markdown]
# ## What the randomness changes
# Even sand with the median conductivity would lose less water, and would hide how widely the loss
# may vary.

# %%
even = mifem.estimate(replace(weir, coefficient=mifem.Coefficient(mean=1)), rtol=1e-3)
seepage = result.quantities["seepage"]
print(f"even sand:   {even.quantities['seepage'].mean:.2f}")
print(f"random sand: {seepage.mean:.2f}, with a standard deviation of {seepage.variance**0.5:.2f}")
