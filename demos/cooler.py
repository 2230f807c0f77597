# %% [markdown]
# # A cooled part from a STEP file
#
# A chip heats a cast cooler from below, and air takes the heat from its fins. The temperature $u$
# solves $-\nabla\cdot(A\nabla u) = 0$, with $-A\nabla u\cdot n = h\,(u - u_\text{air})$ in the air.
# The chip's power, the film coefficient $h$, the air's temperature and the conductivity are all
# uncertain. How hot does the chip get?
#
# The problem file refers to the faces by the names that they have in `cooler.step`.
# `mifem mesh cooler.step` lists them, and the numbers of the faces without a name.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

import pyvista

import mifem_dolfinx as mifem

pyvista.set_jupyter_backend("static")
print(Path("cooler.toml").read_text("utf-8"))

# %% [markdown]
# The next cell is `mifem run cooler.toml --rtol 2e-3 --fields --output DIR`. That folder also gets
# `report.html`, which shows the conditions on the part and the law of each input.

# %%
cooler, folder = mifem.load_problem("cooler.toml"), TemporaryDirectory()
result = mifem.estimate(cooler, rtol=2e-3, output=folder.name, fields=True)
result

# %% [markdown]
# All of the power $P$ reaches the air, through an area $S$ of 120.48 cm². So the mean temperature
# of that surface is $E[u_\text{air}] + E[P] \, E[1/h] / S$, whatever the conductivity is. For the
# lognormal $h$, $E[1/h]$ is 4 % more than $1/E[h]$: a single solve with the mean of each input
# would be 2 K too cold.

# %%
exact = (15 + 40 + 23) / 3 + 30 * (1.04 / 45) / 120.48e-4
print(f"exact:     {exact:.3f}\nestimated: {result.quantities['surface temperature']}")

# %%
fields = pyvista.read(f"{folder.name}/fields.vtu").scale(1000)
fields["deviation"] = fields["variance"] ** 0.5

plotter = pyvista.Plotter(shape=(1, 2), window_size=(1300, 600), border=False)
for column, (name, title, colours) in enumerate(
    [("mean", "mean temperature", "inferno"), ("deviation", "its standard deviation", "viridis")]
):
    plotter.subplot(0, column)
    bar = {"title": title, "position_x": 0.2, "n_labels": 2, "fmt": "%.1f"}
    plotter.add_mesh(fields.copy(), scalars=name, cmap=colours, ambient=0.3, scalar_bar_args=bar)
    plotter.add_mesh(fields.extract_feature_edges(30), color="black")
plotter.link_views()
plotter.camera_position = [(90, -120, -45), (30, 20, 7), (0, 0, 1)]
plotter.show()
