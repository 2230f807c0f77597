# %% [markdown]
# # Your own UFL form, in 3D
#
# A chip puts 10 W into a cast heat sink, whose conductivity $A$ varies from casting to casting.
# The air takes the heat away at a rate $\alpha u$, where $u$ is the rise in temperature:
#
# $$\int_D A\nabla u\cdot\nabla v \, dx + \int_\text{air} \alpha u v \, ds
# = \int_\text{chip} q v \, ds \qquad\text{for all } v.$$
#
# A problem file has no Robin term, so we write the forms in UFL. They are functions, because each
# level has a mesh of its own: `on` is that level.

# %%
from tempfile import TemporaryDirectory

import numpy as np
import pyvista
from ufl import dx, grad, inner

import mifem_dolfinx as mifem

pyvista.set_jupyter_backend("static")
POWER, CHIP_AREA, ALPHA = 10, 6, 0.01  # W, cm², W / (cm² K)


def conduction(A, u, v, on):
    return inner(A * grad(u), grad(v)) * dx + ALPHA * u * v * on.measure("air")


def mode(j, x):
    return np.cos(j * np.pi * x[0] / 5 + j) * np.cos(j * np.pi * x[2] / 6) / j**2


sink = mifem.Problem(
    name="heat sink",
    mesh="heat_sink.geo",
    degree=2,
    coefficient=mifem.Coefficient(mean=np.log(0.5), family=mode, range=(-1, 1), transform="exp"),
    bilinear=conduction,
    load=lambda v, on: POWER / CHIP_AREA * v * on.measure("chip"),
    dirichlet={},
    quantities={
        "chip temperature": lambda A, u, on: u / CHIP_AREA * on.measure("chip"),
        "tip temperature": mifem.PointValue([0.3, 1.5, 3]),
        "heat to the air": lambda A, u, on: ALPHA * u * on.measure("air"),
    },
)
result = mifem.estimate(sink, rtol=5e-3)
result

# %% [markdown]
# All of the 10 W reach the air, in every sample. The form is affine in $A$, so it runs in the
# batched solver just as the built-in form does:

# %%
{index.solver for index in result.indices}

# %% [markdown]
# These means needed only a few samples on the finer levels, which would leave noise in a picture
# of the variance. For the picture we take many samples on one level.

# %%
folder, one_level = TemporaryDirectory(), {"level": 1, "terms": 16, "samples": 512}
mifem.estimate(sink, **one_level, sampler="sobol", output=folder.name, fields=True)
fields = pyvista.read(f"{folder.name}/fields.vtu")
fields["deviation"] = fields["variance"] ** 0.5

plotter = pyvista.Plotter(shape=(1, 2), window_size=(1300, 600), border=False)
for column, (name, title, colours) in enumerate(
    [("mean", "mean rise in K", "inferno"), ("deviation", "its standard deviation", "viridis")]
):
    plotter.subplot(0, column)
    bar = {"title": title, "position_x": 0.2, "n_labels": 2, "fmt": "%.1f"}
    plotter.add_mesh(fields.copy(), scalars=name, cmap=colours, ambient=0.3, scalar_bar_args=bar)
    plotter.add_mesh(fields.extract_feature_edges(30), color="black")
plotter.link_views()
plotter.camera_position = [(8, -9.5, 6), (2.5, 1.5, 0.9), (0, 0, 1)]
plotter.show()
