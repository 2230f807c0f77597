from dataclasses import replace
from io import StringIO

import pytest
from helpers import SQUARE
from hypothesis import given
from hypothesis import strategies as st

import mifem_dolfinx as mifem
from mifem_dolfinx.report.rounding import with_error
from mifem_dolfinx.report.text import print_result


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.0110786123, 3.11e-6, "0.0110786 ± 0.0000032"),
        (-12.3456, 0.0999, "-12.35 ± 0.10"),
        (1234.5678, 25, "1235 ± 25"),
        (123456, 2500, "(1.235 ± 0.025)e+05"),
        (1.23456e-15, 2e-18, "(1.2346 ± 0.0020)e-15"),
        (-1e-9, 0.5, "0.00 ± 0.50"),
        (0.25, 0, "0.25 ± 0"),
    ],
)
def test_an_estimate_is_rounded_to_its_error(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-10, 10), st.floats(1e-10, 100), st.integers(-20, 20))
def test_rounding_never_shrinks_the_error(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    pair, _, exponent = with_error(value, error).lstrip("(").partition(")")
    shown_value, shown_error = (float(number + exponent) for number in pair.split(" ± "))
    assert error * (1 - 1e-11) <= shown_error <= 1.101 * error
    assert abs(shown_value - value) <= 0.051 * shown_error


def test_names_are_printed_as_they_are():
    name = "[/bold]:smile:"
    problem = replace(SQUARE, name=name, quantities={name: SQUARE.quantities["G"]})
    stream = StringIO()
    print_result(mifem.estimate(problem, N=2), stream)
    assert stream.getvalue().count(name) == 5
