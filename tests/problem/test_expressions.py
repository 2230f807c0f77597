import math
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mifem_dolfinx import InputError
from mifem_dolfinx.problem.formula import evaluate, formula, number
from mifem_dolfinx.problem.syntax import MOST_CHARACTERS, MOST_NESTING

X, Y = 0.7, -1.3
OPERATORS = {
    "<": (0, lambda a, b: float(a < b)),
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
}
CALLS = {"sin": math.sin, "abs": abs, "floor": math.floor}


def value(text):
    return evaluate(formula(text, "xy"), {"x": X, "y": Y})


def bracketed(part, least):
    text, _, binding = part
    return text if binding >= least else f"({text})"


def joined(symbol, left, right):
    """A text with as few brackets as it needs, its value, and how tightly it binds."""
    binding, function = OPERATORS[symbol]
    text = f"{bracketed(left, max(binding, 1))} {symbol} {bracketed(right, binding + 1)}"
    return text, function(left[1], right[1]), binding


def larger(parts):
    return st.one_of(
        st.builds(joined, st.sampled_from(list(OPERATORS)), parts, parts),
        st.builds(lambda p: (f"-{bracketed(p, 3)}", -p[1], 3), parts),
        st.builds(lambda p: (f"{bracketed(p, 5)}**2", p[1] ** 2, 4), parts),
        st.builds(lambda p: (f"{bracketed(p, 2)} / 3", p[1] / 3, 2), parts),
        st.builds(
            lambda f, p: (f"{f}({p[0]})", CALLS[f](p[1]), 5), st.sampled_from(list(CALLS)), parts
        ),
        st.builds(lambda a, b: (f"max({a[0]}, {b[0]})", max(a[1], b[1]), 5), parts, parts),
    )


ATOMS = st.sampled_from([("x", X, 5), ("y", Y, 5), ("pi", math.pi, 5)])
EXPRESSIONS = st.recursive(
    ATOMS | st.floats(0, 3).map(lambda v: (repr(v), v, 5)), larger, max_leaves=10
)


@settings(max_examples=300)
@given(EXPRESSIONS)
def test_an_expression_has_its_value_however_it_is_typed(expression):
    text, expected, _ = expression
    assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-12)
    for variant in (
        text.upper(),
        text.replace(" ", ""),
        text.replace(" ", "\n\t"),
        text.replace("**", "^"),
    ):
        assert value(variant) == value(text)


@settings(max_examples=500)
@given(
    st.text()
    | st.lists(st.sampled_from([*"xy19.+-*/^()<=,'[]_ ", "sin", "inside", "e"])).map("".join)
)
def test_any_text_gives_a_value_or_one_line_of_explanation(text):
    found = None
    try:
        found = value(text)
    except InputError as error:
        message = str(error)
    assert np.ndim(found) == 0 if found is not None else message.isprintable()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2**2", -4), ("2**3**2", 512), ("2^-1", 0.5), ("1 + 2^2 * 3", 13), ("8/4/2", 1),
        ("1/2*4", 2), ("1 - 2 - 3", -4), ("(1 < 2) + (2 < 3)", 2), ("-(1 == 1)", -1),
        ("3 > 2 > 1", 1), ("1 < 3 < 2", 0), ("min(3, 1, 2)", 1), ("floor(-0.5)", -1),
        (".5E+1", 5), ("007", 7), ("2 × π − 1", 2 * math.pi - 1),
    ],
)  # fmt: skip
def test_precedence_is_that_of_mathematics(text, expected):
    assert number(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sinn(x)", 'no function "sinn".*Did you mean "sin"'),
        ("2x", r"needs a \*"),
        ("0,5", "Decimals take a point"),
        ("(x", r"A \) is missing"),
        ("", "the end is unexpected"),
        ("min(x)", "two or more"),
        ("u", 'no name "u"'),
        ("9**9**9**9", "not finite"),
        ("x + 9^9^9^9", "not finite"),
        ("x / (1 - 1)", "not finite"),
        ("sqrt(-1)", "not finite"),
        ("1e999", "not finite"),
        ("__import__('os').getcwd()", "no function"),
        ("x.real", "unexpected"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, f"limit of {MOST_NESTING}", id="brackets"),
        pytest.param("-" * 5000 + "x", f"limit of {MOST_NESTING}", id="signs"),
        pytest.param("x^" * 5000 + "x", f"limit of {MOST_NESTING}", id="powers"),
        pytest.param("x+" * MOST_CHARACTERS, "limit is 100,000", id="length"),
    ],
)
def test_a_bad_expression_names_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        formula(text, "xy")


def test_expressions_up_to_the_limits_work():
    assert value("+".join(["x"] * 40_000)) == pytest.approx(40_000 * X)
    assert value("abs(1*" * (MOST_NESTING - 1) + "y" + "+0)" * (MOST_NESTING - 1)) == -Y


def test_a_comparison_does_not_hide_an_undefined_value():
    assert np.isnan(value("log(y) > 0"))
