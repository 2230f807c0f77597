"""Resuming, in one process. `test_faults.py` kills real ones."""

import json
import shutil
from dataclasses import dataclass, replace
from math import exp, inf, log, pi
from pathlib import Path
from zipfile import ZipFile

import meshio
import numpy as np
import pytest
from helpers import LSHAPE, SQUARE, assert_holds, problem_file, torsion_problem
from hypothesis import given
from hypothesis import strategies as st
from ufl import dx

import mifem_dolfinx as mifem
from benchmarks.faults import without_clocks
from benchmarks.models import Exponential
from mifem_dolfinx.checkpoint import archive
from mifem_dolfinx.fem import adaptation
from mifem_dolfinx.sampling import importance
from mifem_dolfinx.sampling.ledger import Account

STORED = Path(__file__).parents[1] / "stored"
PLATE = """
[mesh]
builtin = "square"
[coefficient]
mean = "1 + x"
modes = ["x * y", "0.1"]
[[load]]
value = 1
[quantities.G]
integral = "u"
"""


@dataclass
class Mortal(Exponential):
    life: float = inf

    def evaluate(self, level, points):
        if self.evaluations > self.life:
            raise MemoryError
        return super().evaluate(level, points)


def bits(result):
    return without_clocks(result.to_dict())


def files_in(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


@given(st.data(), st.integers(1, 60), st.integers(1, 9))
def test_an_account_adds_chunks_in_order_however_they_arrive(data, count, size):
    def chunks(account):
        gaps = account.aim(count, size)
        found = [gap[first : first + size] for gap in gaps for first in range(0, len(gap), size)]
        return data.draw(st.permutations(found))

    account = Account()
    first = chunks(account)
    done = first[: data.draw(st.integers(0, len(first)))]
    for chunk in done:
        account.add(chunk, list(chunk))
    account = Account(account.reached, account.begun, account.early)
    rest = chunks(account)
    assert set(rest) == set(first) - set(done)
    for chunk in rest:
        account.add(chunk, list(chunk))
    assert (account.reached, account.begun, account.early) == ({count: list(range(count))}, {}, {})


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 2e-4},
        {"rtol": 1e-3, "sampler": "plain"},
        {"rtol": 1e-3, "method": "mlmc", "sampler": "symmetric"},
        {"N": 4},
        {"level": 1, "terms": 3, "samples": 100_000},
    ],
    ids=str,
)
def test_a_run_that_keeps_failing_ends_with_the_same_bits_and_draws_little_twice(tmp_path, options):
    whole = Mortal()
    expected, spent = mifem.estimate(whole, **options), 0
    for _ in range(2):
        with pytest.raises(MemoryError):
            mifem.estimate(model := Mortal(life=whole.evaluations / 4), **options, output=tmp_path)
        spent += model.evaluations
    result = mifem.estimate(model := Mortal(), **options, output=tmp_path)
    assert bits(result) == bits(expected)
    assert result.reused > 0
    assert spent + model.evaluations < 1.3 * whole.evaluations
    assert json.loads((tmp_path / "result.json").read_text()) == result.to_dict()


@pytest.mark.parametrize(
    ("first", "second"), [({"rtol": 1e-3}, {"rtol": 1e-4}), ({"N": 3}, {"N": 4})], ids=str
)
def test_a_stricter_run_uses_every_stored_sample_and_loses_none(tmp_path, first, second):
    loose = mifem.estimate(Exponential(), **first, output=tmp_path)
    strict = mifem.estimate(Exponential(), **second, output=tmp_path)
    assert strict.reused == sum(index.samples for index in loose.indices)
    assert abs(strict.quantities["G"].mean - Exponential().mean) <= strict.quantities["G"].error
    for options, earlier in [(first, loose), (second, strict)]:
        again = mifem.estimate(model := Exponential(), **options, output=tmp_path)
        assert bits(again) == bits(earlier)
        assert model.evaluations == 4  # which recognise it


def test_a_short_budget_starts_from_all_that_is_stored(tmp_path):
    long = mifem.estimate(Exponential(), rtol=1e-4, output=tmp_path)
    short = mifem.estimate(Exponential(), budget=1e-3, output=tmp_path)
    assert short.quantities == long.quantities


@pytest.mark.slow
def test_a_larger_N_is_the_estimator_that_a_fresh_run_gives_and_has_its_fields(tmp_path):
    mifem.estimate(SQUARE, N=2, output=tmp_path / "a", fields=True)
    resumed, fresh = (mifem.estimate(SQUARE, N=3, output=tmp_path / f, fields=True) for f in "ab")
    assert (resumed.work, resumed.reused > 0) == (fresh.work, True)
    assert resumed.quantities["G"].mean == pytest.approx(fresh.quantities["G"].mean, rel=1e-13)
    a, b = (meshio.read(tmp_path / f / "fields.vtu").point_data["variance"] for f in "ab")
    assert a == pytest.approx(b, rel=1e-10, abs=1e-18)


@pytest.mark.parametrize(
    ("old", "new", "options", "named"),
    [
        ("", "", {"seed": 1}, "another seed: 0, not 1"),
        ("", "", {"sampler": "plain"}, "another sampler: symmetric, not plain"),
        ("", "", {"degree": 2}, "element.degree"),
        ('"0.1"', '"0.1000000001"', {}, "another problem: .* coefficient.modes"),
        ('"0.1"]', '"0.1"]\nrange = [-0.5, 0.4]', {}, "coefficient.law"),
        ("value = 1", "value = 2", {}, "load"),
        ('"u"', '"u"\nover = "probe"', {}, "quantities.G"),
        ("[[load]]", "[dirichlet]\nleft = 0\n[[load]]", {}, "dirichlet"),
        ('"square"', '"cookies"', {}, "another mesh"),
        ('"square"', '"square"\ngrade_towards = [[0, 0]]', {}, "mesh.grade_towards"),
    ],
)
def test_a_folder_with_another_run_is_refused_and_untouched(tmp_path, old, new, options, named):
    folder = tmp_path / "out"
    mifem.estimate(problem_file(tmp_path, PLATE), N=0, output=folder)
    before, other = files_in(folder), problem_file(tmp_path, PLATE.replace(old, new))
    with pytest.raises(mifem.InputError, match=named):
        mifem.estimate(other, N=0, output=folder, **options)
    assert files_in(folder) == before


def test_spelling_the_name_of_the_file_and_the_solver_make_no_other_run(tmp_path):
    mifem.estimate(problem_file(tmp_path, PLATE), N=1, output=tmp_path / "out")
    text = PLATE.replace('"1 + x"', '"1.0+x"  # warm on the right').replace('"0.1"', "0.1")
    same = problem_file(tmp_path, text, "renamed.toml")
    assert mifem.estimate(same, N=1, solver="petsc", output=tmp_path / "out").reused > 0


def test_python_code_is_known_by_its_values(tmp_path):
    def problem(amplitude=0.1, load=1):
        modes = [0.2, *[0] * 30, lambda x: amplitude * x[0]]
        return torsion_problem(1, *modes, load=lambda v, on: load * v * dx)

    for name, same, others in [
        ("forms", problem, [problem(amplitude=0.11), problem(load=2), SQUARE]),
        ("model", Exponential, [Exponential(mesh_error=lambda level: 0.5 * 3.0**-level)]),
    ]:
        mifem.estimate(same(), N=1, output=tmp_path / name)
        assert mifem.estimate(same(), N=1, solver="petsc", output=tmp_path / name).reused > 0
        for other in others:
            with pytest.raises(mifem.InputError, match="another problem"):
                mifem.estimate(other, N=1, output=tmp_path / name)


@pytest.mark.slow
def test_a_cut_sum_is_another_problem_only_if_its_factors_have_a_mean(tmp_path):
    shifted = replace(SQUARE, coefficient=replace(SQUARE.coefficient, range=(0, 1)))
    options = {"level": 0, "samples": 2}
    for name, problem in [("centred", SQUARE), ("shifted", shifted)]:
        mifem.estimate(problem, **options, terms=1, output=tmp_path / name)
    assert mifem.estimate(SQUARE, **options, terms=2, output=tmp_path / "centred").converged
    with pytest.raises(mifem.InputError, match="--terms"):
        mifem.estimate(shifted, **options, terms=2, output=tmp_path / "shifted")


def test_a_result_without_a_checkpoint_is_protected_too(tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(mifem.estimate(SQUARE, N=0).to_dict()))
    before = files_in(tmp_path)
    with pytest.raises(mifem.InputError, match="another problem: square, not lshape"):
        mifem.estimate(LSHAPE, N=0, output=tmp_path)
    assert files_in(tmp_path) == before
    assert mifem.estimate(SQUARE, N=1, output=tmp_path).converged


def test_any_damage_to_a_checkpoint_falls_back_to_the_one_before(tmp_path):
    mifem.estimate(Exponential(), N=1, output=tmp_path / "whole")
    expected = mifem.estimate(Exponential(), N=2, output=tmp_path / "whole")
    data = (tmp_path / "whole" / "checkpoint.zip").read_bytes()
    places = np.random.default_rng(0).integers(len(data), size=20)
    damaged = [data[:n] for n in (0, *places[:5])]
    damaged += [data[:n] + bytes([data[n] ^ 4]) + data[n + 1 :] for n in places]
    for number, wrong in enumerate(damaged):
        folder = shutil.copytree(tmp_path / "whole", tmp_path / str(number))
        (folder / "checkpoint.zip").write_bytes(wrong)
        result = mifem.estimate(Exponential(), N=2, output=folder)
        assert (result.quantities, result.reused > 0) == (expected.quantities, True)
        # A flipped bit in one of the archive's dates is no damage.
        assert ("damaged" in str(result.warnings)) == (result.reused == expected.reused)


def test_checkpoints_that_cannot_be_used_are_left_alone(tmp_path):
    mifem.estimate(Exponential(), N=1, output=tmp_path)
    with ZipFile(tmp_path / "checkpoint.zip", "w") as archive:
        archive.writestr("contents.json", '{"format": 99}')
    with pytest.raises(mifem.InputError, match="later version"):
        mifem.estimate(Exponential(), N=1, output=tmp_path)
    for path in tmp_path.glob("*.zip"):
        path.write_text("")
    before = files_in(tmp_path)
    with pytest.raises(mifem.InputError, match="damaged"):
        mifem.estimate(Exponential(), N=1, output=tmp_path)
    assert files_in(tmp_path) == before


def test_an_unwritable_folder_is_found_before_any_sample(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(mifem.InputError, match="cannot be written"):
        mifem.estimate(model := Exponential(), N=1, output=tmp_path / "file" / "out")
    assert model.evaluations == 0


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_costs_neither_the_result_nor_what_is_stored(tmp_path):
    mifem.estimate(Exponential(), N=1, output=tmp_path)
    before = files_in(tmp_path)
    for name in ("checkpoint.zip", "result.json"):
        (tmp_path / f".{name}.partial").symlink_to("/dev/full")
    result = mifem.estimate(Exponential(), N=2, output=tmp_path)
    assert result.quantities["G"].mean == pytest.approx(Exponential().mean, rel=0.1)
    assert "result.json could not be written: No space left" in str(result.warnings)
    assert files_in(tmp_path)["result.json"] == before["result.json"]


@pytest.mark.parametrize("name", ["square", "plate"])
def test_a_checkpoint_of_format_1_opens_whole(tmp_path, name):
    folder = shutil.copytree(STORED / "format-1" / name, tmp_path / name)
    stored = json.loads((folder / "result.json").read_text())
    problem = SQUARE if name == "square" else mifem.load_problem(folder / "plate.toml")
    result = mifem.estimate(problem, **stored["settings"], output=folder, fields=True)
    assert result.reused == sum(index["samples"] for index in stored["indices"])
    assert result.to_dict()["indices"] == stored["indices"]


def test_a_checkpoint_of_format_2_has_its_meshes_and_weights_whatever_would_be_chosen_now(
    tmp_path, monkeypatch
):
    folder = shutil.copytree(STORED / "format-2" / "well", tmp_path / "well")
    stored, problem = (
        json.loads((folder / "result.json").read_text()),
        mifem.load_problem(folder / "well.toml"),
    )
    monkeypatch.setattr(adaptation, "_WORTH_ADAPTING", inf)
    monkeypatch.setattr(importance, "_RARE_SQUARE", inf)
    again = mifem.estimate(problem, rtol=stored["settings"]["rtol"], output=folder)
    assert again.reused == sum(index["samples"] for index in stored["indices"])
    assert again.to_dict()["indices"] == stored["indices"]

    # New samples join the old ones only on the same meshes. Q is A times that of a ring.
    stricter = mifem.estimate(problem, rtol=stored["settings"]["rtol"] / 3, output=folder)
    assert_holds(stricter, exp(1.5**2 / 2) * 2 * pi / log(100), "Q")
    assert mifem.estimate(problem, N=1, sampler="sobol", output=folder).reused > 0


def test_a_checkpoint_of_format_3_has_the_samples_of_its_statistics(tmp_path):
    folder = shutil.copytree(STORED / "format-3" / "rod", tmp_path / "rod")
    stored = json.loads((folder / "result.json").read_text())
    # Under a budget a run starts from all that is stored, whatever rounds it would plan today.
    problem = mifem.load_problem(folder / "rod.toml")
    again = mifem.estimate(problem, budget=100, output=folder, fields=True)
    assert again.reused > sum(index["samples"] for index in stored["indices"])
    assert again.to_dict()["indices"] == stored["indices"]
    G, before = again.quantities["G"], stored["quantities"]["G"]
    assert G.exceeds[0].value == pytest.approx(before["exceeds"][0]["value"])
    assert G.sensitivity["q"].total.value == pytest.approx(
        before["sensitivity"]["q"]["total"]["value"]
    )
    # G is the mean of u for −k u″ = q, which is q / 12k. Its logarithm is normal.
    (quantile,) = G.quantiles
    sigma = log(1.04 * 1.09) ** 0.5
    true = (1.09 / 1.04) ** 0.5 * exp(1.28155 * sigma) / 12
    assert abs(quantile.value - true) <= quantile.error + quantile.half_width


@pytest.mark.parametrize("name", ["darcy", "flowcell"])
def test_a_stored_field_goes_on_with_the_modes_that_it_began_with(tmp_path, name):
    # `darcy` was stored with Karhunen–Loève modes, and `flowcell` with waves.
    folder = shutil.copytree(STORED / "format-1" / name, tmp_path / name)
    stored, problem = json.loads((folder / "result.json").read_text()), mifem.load_problem(name)
    again = mifem.estimate(problem, rtol=stored["settings"]["rtol"], output=folder)
    assert again.reused >= sum(index["samples"] for index in stored["indices"]) / 2
    assert again.settings == stored["settings"] | {"degree": 1}

    # The same samples, drawn afresh in a folder that has kept only the identity of its run.
    contents = archive.read(folder / "checkpoint.zip")
    archive.write(folder / "checkpoint.zip", archive.Contents(contents.identity, tailored=None))
    fresh = mifem.estimate(problem, rtol=stored["settings"]["rtol"], output=folder)
    assert fresh.reused == 0
    for drawn, kept in zip(fresh.indices, again.indices, strict=True):
        assert drawn.samples == kept.samples
        assert drawn.mean == pytest.approx(kept.mean, abs=1e-8)


def test_a_turned_covariance_is_another_problem(tmp_path):
    def turned_by(angle):
        covariance = mifem.Covariance(kind="exponential", length=[1, 0.3], angle=angle)
        coefficient = mifem.Coefficient(covariance=covariance, transform="exp")
        return replace(mifem.load_problem("flowcell"), coefficient=coefficient)

    mifem.estimate(turned_by(10), N=0, output=tmp_path)
    with pytest.raises(mifem.InputError, match=r"coefficient\.covariance\.angle"):
        mifem.estimate(turned_by(20), N=0, output=tmp_path)
