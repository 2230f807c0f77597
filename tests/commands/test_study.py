import json
import signal
import subprocess
import sys
from time import sleep

import numpy as np
import pytest
from helpers import LSHAPE, SQUARE, hierarchy_of, model_of
from matplotlib.image import imread

import mifem_dolfinx as mifem
from benchmarks.references import REFERENCES
from mifem_dolfinx.commands.study.measure import plan_of
from mifem_dolfinx.commands.study.meshes import survey
from mifem_dolfinx.commands.study.statistics import curve
from mifem_dolfinx.options import StudyOptions


@pytest.mark.parametrize("runs", [4, 20])
def test_the_interval_of_a_slope_holds_the_true_one(runs):
    # Like G_N, the means of more and more of the same samples.
    work, generator = 8.0 ** np.arange(7), np.random.default_rng(0)
    steps = generator.normal(size=(100, runs, 7)) * np.sqrt(np.diff(work, prepend=0))
    slopes = [curve(work, errors)["slope"] for errors in steps.cumsum(axis=2) / work]
    assert sum(abs(slope["value"] + 0.5) <= slope["half_width"] for slope in slopes) >= 90
    assert np.median([slope["half_width"] for slope in slopes]) < 0.6 / runs**0.5


def test_the_multilevel_rule_has_the_longest_truncation_on_every_level():
    with model_of(SQUARE) as model:
        plan = plan_of("multilevel", model, 3)
    assert list(plan.values()) == [512, 64, 8, 1]
    assert [[tuple(solve) for solve in d.solves] for d in plan] == [
        [(1, (0,), 8)],
        *([(1, (level,), 8), (-1, (level - 1,), 8)] for level in (1, 2, 3)),
    ]


def test_the_levels_of_the_l_shape_grow_and_are_graded_as_its_schedule_needs():
    found = survey(hierarchy_of(LSHAPE), 8)
    assert found["growth"] == pytest.approx(4 / 3, abs=0.07)
    assert found["grading"]["exponent"] == pytest.approx(1 / 3, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["square", "lshape"])
def test_a_study_that_is_stopped_resumes_and_has_the_runs_of_mifem_run(
    mifem_command, tmp_path, name
):
    line = f"study {name} -N 4 --runs 8 --seed 5 --json"
    script = "import sys; from mifem_dolfinx.cli.main import main; sys.exit(main())"
    with subprocess.Popen([sys.executable, "-c", script, *line.split()], cwd=tmp_path) as first:
        while first.poll() is None and not (tmp_path / f"study/runs/{name}-plain-7").exists():
            sleep(0.005)
        first.send_signal(signal.SIGTERM)
    assert first.returncode == 3
    finished = tmp_path / f"study/runs/{name}-plain-5/checkpoint.zip"
    saved = finished.stat().st_mtime_ns

    process = mifem_command(line, ranks=2, cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    assert finished.stat().st_mtime_ns == saved
    study = json.loads(process.stdout)
    assert study == json.loads((tmp_path / "study/study.json").read_text())
    found, true = study["experiments"][name], REFERENCES[name]["G"]
    assert abs(found["reference"]["mean"] - true.mean) <= found["reference"]["error"]
    for rule in ("plain", "symmetric"):
        own, rows = (
            mifem.estimate(mifem.load_problem(name), N=3, sampler=rule, seed=6),
            found["rules"][rule],
        )
        assert rows["points"][3]["work"] == own.work
        error = own.quantities["G"].mean / found["reference"]["mean"] - 1
        assert rows["errors"][1][3] == pytest.approx(error, abs=1e-12)
    slopes = {rule: rows["slope"]["value"] for rule, rows in found["rules"].items()}
    assert -0.7 < slopes["symmetric"] < min(slopes["multilevel"], -0.4)
    pictures = [imread(path) for path in (tmp_path / "study").glob("*.png")]
    assert sum(picture.std() > 0.05 for picture in pictures) == 2 + (name == "lshape")


@pytest.mark.parametrize(
    ("flags", "cause"), [({"N": 2}, "-N must"), ({"runs": 1}, "--runs"), ({"seed": -1}, "--seed")]
)
def test_a_study_too_small_for_a_slope_is_refused(flags, cause):
    with pytest.raises(mifem.InputError, match=cause):
        StudyOptions(**flags)


@pytest.mark.slow
def test_a_study_too_large_is_refused_before_anything_is_written(mifem_command, tmp_path):
    process = mifem_command("study -N 30", cwd=tmp_path)
    assert (process.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "too large" in process.stderr
