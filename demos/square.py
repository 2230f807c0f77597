# %% [markdown]
# # The method, on the square
#
# We want $\mathbb{E}[G(u)]$, where $G(u)$ is the integral of $u$ over the upper right quarter of
# the unit square, a load lies along its diagonal, and
#
# $$-\nabla\cdot(A\nabla u) = f, \qquad
# A = \frac12 + \sum_{k_1, k_2} \omega_{k_1 k_2}
# \frac{\sin k_1\pi x \, \sin k_2\pi y}{(k_1^2 + k_2^2)^2}$$
#
# with independent $\omega$, uniform on $[-\frac12, \frac12]$. A solve needs a mesh level $\ell$ and
# a truncation $\nu$ of the sum. The mixed differences
#
# $$D_{\ell\nu} = G_{\ell,\nu} - G_{\ell-1,\nu} - G_{\ell,\nu-1} + G_{\ell-1,\nu-1}$$
#
# add up to $G(u)$, and each is about the *product* of the two errors. So nearly all samples can
# be taken where both the mesh and the sum are cheap.

# %%
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import pyvista

import mifem_dolfinx as mifem

pyvista.set_jupyter_backend("static")
square, folder = mifem.load_problem("square"), TemporaryDirectory()

# %% [markdown]
# ## The paper's estimator
# $G_N$ takes the triangle $\ell + \nu \le N$, with eight times fewer samples at each step outwards.

# %%
paper = mifem.estimate(square, N=6, output=folder.name, fields=True)
paper

# %% [markdown]
# The output folder now holds `report.html`, a sample of the coefficient, and the fields of $u$.

# %%
sample = pyvista.read(f"{folder.name}/report-coefficient.vtu")
fields = pyvista.read(f"{folder.name}/fields.vtu")
fields["mean"], fields["deviation"] = fields["mean"].clip(0), fields["variance"] ** 0.5

plotter = pyvista.Plotter(shape=(1, 3), window_size=(1350, 520), border=False)
for column, (grid, name, title, colours) in enumerate(
    [
        (sample, "A", "a sample of A", "cividis"),
        (fields, "mean", "the mean of u", "viridis"),
        (fields, "deviation", "its standard deviation", "magma"),
    ]
):
    plotter.subplot(0, column)
    bar = {"title": title, "position_x": 0.15, "width": 0.7, "n_labels": 2, "fmt": "%.3f"}
    plotter.add_mesh(grid.copy(), scalars=name, cmap=colours, lighting=False, scalar_bar_args=bar)
    plotter.camera_position = [(0.5, 0.4, 2.6), (0.5, 0.4, 0), (0, 1, 0)]
plotter.show()

# %% [markdown]
# ## Why it is cheap
# With one term, the mean of a difference falls by four from level to level. The differences that
# add further terms start far lower, so their lines can end on much coarser meshes.

# %%
_, axes = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for terms in (1, 2, 3):
    line = [index for index in paper.indices if index.terms == terms and index.level > 0]
    means = [abs(index.mean["G"]) for index in line]
    axes.semilogy([index.level for index in line], means, "o-", label=f"terms: {terms}")
axes.set(xlabel="level", ylabel="|mean of the difference|")
axes.legend()
plt.show()

# %% [markdown]
# ## To a tolerance
# In practice you state the error, and the estimator chooses the indices and their samples. The
# error bar includes the bias of the mesh and of the truncation.

# %%
adaptive = mifem.estimate(square, rtol=1e-5)
adaptive

# %% [markdown]
# The solution is smooth on each side of the diagonal, so cubic elements gain two more digits.

# %%
cubic = mifem.estimate(square, rtol=1e-7, degree=3)
print(cubic)
