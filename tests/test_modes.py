from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm
from support import constant, hierarchy_of, torsion_problem

from mifem_dolfinx.problem.builtin import LSHAPE, SINES, SQUARE
from mifem_dolfinx.problem.expansion import wave_numbers
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.outlook import ModeOutlook
from mifem_dolfinx.solve.quadrature import cell_means


def exact_mean(j, triangle):
    """By Hermite–Genocchi, the mean of exp(z) for a linear z is twice its divided difference."""
    k1, k2 = wave_numbers(j)

    def mean_cosine(k):
        return 2 * expm(np.diag(1j * np.pi * triangle @ k) + np.eye(3, k=1))[0, 2].real

    return (mean_cosine([k1, -k2]) - mean_cosine([k1, k2])) / 2 / (k1**2 + k2**2) ** 2


def test_modes_are_ordered_by_the_sum_of_squares_then_by_k1():
    pairs = sorted(product(range(1, 80), repeat=2), key=lambda k: (k[0] ** 2 + k[1] ** 2, k[0]))
    assert pairs[:4] == [(1, 1), (1, 2), (2, 1), (2, 2)]
    assert [wave_numbers(j) for j in range(1, 4001)] == pairs[:4000]


@pytest.mark.parametrize("problem", [SQUARE, LSHAPE], ids=lambda problem: problem.name)
@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize("j", [1, 2, 9, 64, 513, 4096])
def test_cell_means_are_exact_however_many_waves_a_cell_holds(problem, level, j):
    mesh = hierarchy_of(problem).mesh(level)
    triangles = mesh.points[mesh.cells]
    amplitude = np.sum(np.square(wave_numbers(j))) ** -2.0
    means = cell_means([SINES.mode(j)], triangles)[0]
    assert np.abs(means - [exact_mean(j, t) for t in triangles]).max() < 1e-9 * amplitude


def test_a_modes_means_do_not_depend_on_the_order_of_requests():
    mesh = hierarchy_of(SQUARE).mesh(2)
    stepwise, at_once = Discretisation(SQUARE, mesh), Discretisation(SQUARE, mesh)
    for terms in (3, 1, 8):
        stepwise.table(terms)
    assert np.array_equal(stepwise.table(20), at_once.table(40)[:21])


@pytest.mark.parametrize("terms", [0, 1, 10, 500, 5000])
def test_the_outlook_sizes_the_omitted_modes(terms):
    # Var[ω] = 1/12, a product of sines has mean square 1/4, and E[A]² = 1/4.
    amplitudes = np.sum(np.square([wave_numbers(j) for j in range(1, 60000)]), axis=1) ** -2.0
    expected = np.sum(amplitudes[terms:] ** 2) / 12
    outlook = ModeOutlook(SINES, hierarchy_of(SQUARE))
    assert outlook.omitted(terms) == pytest.approx(expected, rel=0.2)


def test_the_outlook_sees_a_mode_that_coarse_cells_average_out():
    problem = torsion_problem(constant(1), lambda x: np.sin(64 * np.pi * x[0]))
    outlook = ModeOutlook(problem.expansion, hierarchy_of(problem))
    share = 1 / 12 / 2
    assert [outlook.unresolved((level,), 1) for level in range(4)] == pytest.approx(
        [share] * 4, rel=0.15
    )
    assert abs(outlook.unresolved((9,), 1)) < share / 100
    assert outlook.unresolved((2,), 0) == 0
    assert outlook.omitted(1) == 0
