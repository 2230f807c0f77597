"""The manual's examples run."""

import re
from pathlib import Path

import pytest
from helpers import problem_file

import mifem_dolfinx as mifem

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(language):
    return [
        pytest.param(block, id=page.name)
        for page in PAGES
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


@pytest.mark.parametrize("code", examples("python"))
def test_a_python_example_is_short_and_passes_its_own_check(python, code):
    process = python("-c", code)
    assert process.returncode == 0, process.stderr
    assert "assert" in code
    assert len(code.splitlines()) <= 25


@pytest.mark.parametrize("text", examples("toml"))
def test_a_problem_file_reaches_a_tolerance(tmp_path, text):
    result = mifem.estimate(problem_file(tmp_path, text), rtol=3e-2)
    assert (result.converged, result.warnings) == (True, [])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_pages(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
