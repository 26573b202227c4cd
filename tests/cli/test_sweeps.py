"""Sweeps, launchers and reports."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from ttgn.report.curves import quartile_curves
from ttgn.report.groups import Group, Run

SMALL = ["-m", "problem=heat", "problem.d=2", "progress=false", "plots=false"]


def summaries(folder):
    return {path.parent.name: json.loads(path.read_text()) for path in folder.glob("*/summary.json")}


def test_a_sweep_survives_a_failed_job_skips_finished_ones_and_reports(ttgn_command, tmp_path):
    sweep = [*SMALL, "rank=0,2", "seed=range(3)", f"hydra.sweep.dir={tmp_path}"]
    status, output, _ = ttgn_command(*sweep)
    runs, name = summaries(tmp_path), "problem.d=2,problem=heat,rank={},seed={}".format
    assert status == 1 and "3 of 6 jobs finished" in output
    assert runs[name(0, 1)]["status"] == "failed" and "rank must be" in runs[name(0, 1)]["reason"]
    assert runs[name(2, 2)]["status"] == "converged" and runs[name(2, 2)]["seconds_compile"] == 0

    broken = tmp_path / name(2, 1) / "summary.json"
    broken.write_text(json.dumps(runs[name(2, 1)] | {"status": "interrupted"}))
    assert ttgn_command(*sweep)[1].count("done before") == 2
    assert summaries(tmp_path)[name(2, 0)] == runs[name(2, 0)]
    assert summaries(tmp_path)[name(2, 1)]["error_l2"] == runs[name(2, 1)]["error_l2"]

    status, output, _ = ttgn_command("report", tmp_path)
    errors = [runs[name(2, seed)]["error_l2"] for seed in range(3)]
    row = next(line for line in output.splitlines() if "3 converged" in line).split()
    assert status == 0 and "3 failed" in output and row[-4:-2] == [f"{max(errors):.1e}", str(np.argmax(errors))]
    assert len(pd.read_csv(tmp_path / "report.csv")) == 6
    assert (tmp_path / "report.pdf").read_bytes()[:4] == b"%PDF" and (tmp_path / "report.png").stat().st_size > 10_000


def test_a_run_with_other_settings_is_never_overwritten(ttgn_command, tmp_path):
    problem, folder = tmp_path / "=$\\pde$.yaml", tmp_path / "sweep"
    problem.write_text("options: {f: 1}\nspace: {x: [0, 1]}\nequation: u = f*x\n")
    sweep = ["-m", f"problem_file='{problem}'", "+options.f=1,2", f"hydra.sweep.dir={folder}"]
    assert ttgn_command(*sweep)[0] == 0
    before = summaries(folder)
    problem.write_text(problem.read_text().replace("f*x", "f*x**2"))
    status, output, _ = ttgn_command(*sweep)
    assert status == 1 and "other settings (problem.equation is u = f*x there" in output
    assert summaries(folder) == before and len(before) == 2
    assert "problem.options.f=2" in ttgn_command("report", folder)[1]


@pytest.mark.parametrize(
    "launcher", [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]]
)
def test_hydras_launchers_run_jobs_and_pass_on_failures(tmp_path, launcher):
    command = [sys.executable, "-m", "ttgn", *SMALL, "rank=0,2", *launcher, "hydra.sweep.dir=sweep"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 1 and "1 of 2 jobs finished" in process.stdout, process.stderr
    assert sorted(run["status"] for run in summaries(tmp_path / "sweep").values()) == ["converged", "failed"]


def test_quartiles_hold_a_short_runs_last_value_and_leave_out_unfinished_runs(tmp_path):
    def run(status, losses):
        return Run(tmp_path, {}, {"status": status}, pd.DataFrame({"step": range(len(losses)), "loss": losses}))

    runs = [run("converged", [8, 2]), run("stalled", [8, 4, 4]), run("max_steps", [8, 6, 1]), run("failed", [8, 99])]
    steps, (lower, median, upper) = quartile_curves(Group("", {}, runs), "step", "loss")
    np.testing.assert_allclose([steps, lower, median, upper], [[0, 1, 2], [8, 3, 1.5], [8, 4, 2], [8, 5, 3]])
