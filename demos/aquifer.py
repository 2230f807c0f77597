# %% [markdown]
# # A layered section with boreholes and a well
#
# Rain falls on a bed of sand, which drains into a river. Below a layer of clay, a row of wells
# pumps from gravel that is fed from the upland. The head $u$ solves $-\nabla\cdot(A\nabla u) = f$.
# How much water still reaches the river, and how well do we know that?
#
# The conductivities of the sand and of the gravel are lognormal fields, which vary over a much
# shorter length upwards than along the layers. That of the gravel is conditioned on five boreholes,
# whose values are synthetic. `aquifer.geo` names the layers and the sides, in map coordinates.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

import pyvista

import mifem_dolfinx as mifem

pyvista.set_jupyter_backend("static")
print(Path("aquifer.toml").read_text("utf-8"), Path("aquifer-boreholes.csv").read_text(), sep="\n")

# %% [markdown]
# The next cell is `mifem run aquifer.toml --rtol 1e-2 --fields --output DIR`. That folder also gets
# `report.html`, which shows the conditions, the well and the boreholes on the mesh.

# %%
aquifer, folder = mifem.load_problem("aquifer.toml"), TemporaryDirectory()
result = mifem.estimate(aquifer, rtol=1e-2, output=folder.name, fields=True)
result

# %% [markdown]
# No water is lost. The rain brings 0.5 m³ per day and metre on average and the wells take 1.2, so
# the two outflows add up to −0.7.

# %%
river, upland = (result.quantities[f"flow to the {side}"] for side in ("river", "upland"))
print(f"{river.mean + upland.mean:.4f} ± {river.error + upland.error:.4f}")

# %% [markdown]
# The pictures are stretched five times upwards. The clay keeps the heads of the two aquifers apart.

# %%
sample = pyvista.read(f"{folder.name}/report-coefficient.vtu")
fields = pyvista.read(f"{folder.name}/fields.vtu")
fields["deviation"] = fields["variance"] ** 0.5

plotter = pyvista.Plotter(shape=(3, 1), window_size=(1100, 780), border=False)
for row, (grid, name, title, look) in enumerate(
    [
        (sample, "A", "a sample of the conductivity, in m per day", {"log_scale": True}),
        (fields, "mean", "the mean head, in m", {"cmap": "Blues", "n_colors": 15}),
        (fields, "deviation", "its standard deviation", {"cmap": "magma"}),
    ]
):
    plotter.subplot(row, 0)
    section = grid.translate((-512000, -80, 0)).scale((1, 5, 1))
    bar = {"title": " " * row, "vertical": True, "height": 0.8, "n_labels": 3, "fmt": "%.4g"}
    plotter.add_mesh(section, scalars=name, **look, lighting=False, scalar_bar_args=bar)
    plotter.add_text(title, font_size=11)
plotter.link_views()
plotter.camera_position = [(570, 120, 540), (570, 120, 0), (0, 1, 0)]
plotter.show()
