"""The pictures of a quantity's law, in the report and in a notebook."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from mifem_dolfinx.report.law import chart, index_bars
from mifem_dolfinx.report.overview import notebook_html, overview
from mifem_dolfinx.report.page import rebuild

STORED = Path(__file__).parents[1] / "stored" / "format-3" / "rod"


def points(text):
    x, y = np.array([pair.split(",") for pair in text.split()], float).T
    return x / 100, 1 - y / 100


def of_law(values, probabilities, error=0.02):
    errors = [error] * len(values)
    return {"distribution": {"values": values, "probabilities": probabilities, "errors": errors}}


def test_the_chart_of_a_normal_law():
    law = stats.norm(500, 10)
    values = np.linspace(470, 530, 25)
    found = chart(of_law(values, law.cdf(values)))
    x, heights = points(found.line)
    assert heights == pytest.approx(law.cdf(470 + 60 * x), abs=1e-3)
    band = points(found.band)[1]
    assert band[:25] == pytest.approx(np.minimum(heights + 0.02, 1), abs=1e-3)
    assert band[25:][::-1] == pytest.approx(np.maximum(heights - 0.02, 0), abs=1e-3)
    x, density = points(found.density)
    assert found.peak == pytest.approx(law.pdf(500), rel=0.02)
    assert 60 * found.peak * np.trapezoid(density, x) == pytest.approx(0.9973, abs=2e-3)
    assert [(round(place), label) for place, label in found.ticks] == [
        (17, "480"),
        (50, "500"),
        (83, "520"),
    ]


def test_a_single_value_has_no_chart():
    assert chart(of_law([3.0], [1.0])) is None


def test_the_input_that_matters_most_comes_first():
    def both(value):
        return {key: {"value": value, "error": 0.02} for key in ["first", "total"]}

    bars = index_bars({"sensitivity": {"a": both(0.01), "b": both(0.99), "c": both(None)}})
    assert list(bars) == ["b", "a", "c"]
    assert bars["a"][0][2:] == pytest.approx((1, 0, 3))
    assert bars["b"][1][2:] == pytest.approx((99, 97, 100))
    assert bars["c"][0].text == "unknown"


def test_the_budget_shows_a_quantitys_own_tolerance():
    (G,) = overview(json.loads((STORED / "result.json").read_text()))["quantities"]
    assert G["budget"][-1][:2] == ("tolerance", 0.15 * G["mean"])


def test_both_pages_show_the_law_and_escape_its_inputs(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "rod")
    result = json.loads((folder / "result.json").read_text())
    indices = result["quantities"]["G"]["sensitivity"]
    indices["<script>"] = indices.pop("q")
    (folder / "result.json").write_text(json.dumps(result))
    for page in (notebook_html(result), rebuild(folder).read_text()):
        for part in ("90 % quantile", "probability above", 'class="band"', 'class="steps"'):
            assert page.count(part) == 1
        assert page.count('class="whisker"') == 4
        assert "&lt;script&gt;" in page
        assert "<script>" not in page
