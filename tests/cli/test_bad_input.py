"""Bad input gives one message with its cause, exit status 2, and no compilation."""

from types import SimpleNamespace

import pytest

from ttgn.report import describe
from ttgn.tensor.compiled import compile_seconds

GOOD = """\
space: {x: [0, 1], y: [0, 1]}
time: {t: [0, 1]}
define: {kappa: 2}
equation: diff(u, t) - kappa*laplace(u) = 1
conditions:
  - {where: boundary, holds: u = 0}
  - {where: t = 0, holds: u = 0}
"""


@pytest.fixture
def refusal(ttgn_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def refused(*arguments):
        compiling = compile_seconds()
        status, output, error = ttgn_command(*arguments)
        assert (status, output, error.count("\n"), compile_seconds()) == (2, "", 1, compiling)
        assert not list(tmp_path.glob("outputs/*"))
        return error

    return refused


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("problem=darcy", "choose from darcy_affine"),
        ("arch=tucker", "choose from cp, tt"),
        ("rank=0", "rank must be a whole number from 1"),
        ("rank=[2,2]", "27 bonds"),
        ("rank=2,3", "add -m"),
        ("rnak=2", "did you mean 'rank'"),
        ("+optimizer.solvr=dense", "did you mean 'solver'"),
        ("optimizer.solver=qr", "reduced, dense"),
        ("error_tol=0", "error_tol is a relative error"),
        ("slabs=[2]", "slabs must be a whole number from 1"),
        ("form=mixed", "auto, strong, weak"),
        ("backend=torch", "auto, jax, numpy"),
        ("problem_file=", "name a file"),
        ("steps=0", "steps must be"),
        ("seed=one", "seed must be a whole number"),
        ("tol=-1", "tol is a relative residual"),
        ("arch=cp rank=auto", "one rank"),
        ("problem=poisson problem.K=6", "power of two"),
        ("problem=poisson problem.K=0", "power of two"),
        ("problem=poisson problem.d=5 problem.K=8", "too large for d"),
        ("problem=heat problem.d=0", "count must be at least 1"),
        ("problem=heat problem.K=4", "does not apply"),
        ("problem=heat rank=5000", "GB of memory"),
        ("problem=poisson problem.d=200 preset=paper optimizer.solver=dense", "optimizer.solver=reduced"),
        ("problem=darcy_egsz preset=paper", "drop the preset"),
        ("problem_file=absent.yaml", "absent.yaml: cannot read it"),
        ("problem_file=absent.yaml problem.d=2", "+options.d"),
        ("resme somewhere", "did you mean 'resume'"),
        ("resume somewhere", "no run folder"),
        ("report .", "holds no runs"),
    ],
)
def test_bad_arguments(refusal, arguments, cause):
    assert cause in refusal(*arguments.split())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("kappa*", "kapa*", "equation: unknown name 'kapa'; did you mean 'kappa'?"),
        ("laplace", "laplacian", "did you mean 'laplace'?"),
        ("t = 0", "t = 0.5", "conditions[2].where: 't = 0.5' is not a face"),
        ("y: [0, 1]", "y: [1, 0]", "space.y: the interval [1, 0] is reversed"),
        ("kappa: 2", "kappa: 1/(x - 0.3)", "define.kappa: a coefficient is not finite on the domain, near x = 0.3"),
        ("kappa: 2", "kappa: 1/(x - y + 0.1)**2", "not finite"),
        ("kappa: 2", "kappa: log(x - 0.5)", "not finite"),
        ("kappa: 2", "kappa: tan(2*x)", "not finite"),
        ("kappa: 2", "kappa: 1/0", "not finite"),
        ("= 1", "= 0", "u = 0 solves"),
        ("= 1", "", "one '='"),
        ("= 1", "= 2x", "write products with *"),
        ("time:", "space:", "line 2: the key 'space' is given twice"),
        ("conditions", "conditons", "did you mean 'conditions'?"),
        ("t = 0, holds: u", "t = 0, holds: diff(u, t)", "conditions[2]: YAML split a formula at a comma"),
        ("= 1", "= __import__('os').system('touch ran')", "is not allowed"),
        ("= 1", "= x.real", "is not allowed"),
        ("= 1", "= ${oc.env:HOME}", "cannot read"),
        ("kappa: 2", "kappa: !!python/object/apply:os.system [touch ran]", "define.kappa"),
        ("= 1", "= x**1000", "exponents are limited to 64"),
        ("= 1", "= 9**9**9**9", "not finite"),
        ("= 1", "= sum(x for j in range(10**12))", "limited to 10000 values"),
        ("= 1", "= sum(1 for i in range(9999) for j in range(9999))", "500000 operations"),
        ("= 1", "= " + "sin(" * 60 + "x" + ")" * 60, "limit of 50 levels"),
        ("= 1", "= " + "x + " * 3000 + "1", "the limit is 10000"),
        ("y: [0, 1]", "y: {count: 100000, range: [0, 1]}", "limited to 2000 axes"),
        ("diff(u, t)", "diff(laplace(u), x, 3)", "limit of 4 per axis"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_problem_files(refusal, tmp_path, old, new, cause):
    (tmp_path / "pde.yaml").write_text(GOOD.replace(old, new, 1))
    error = refusal("problem_file=pde.yaml")
    assert "pde.yaml" in error and cause in error
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("= 1", "= sin(u)", "unsupported nonlinearity"),
        ("= 1", "= 1/u", "unsupported nonlinearity"),
        ("kappa*laplace(u)", "div((2 + sign(x - 0.5))*grad(u))", "jump"),
    ],
)
def test_what_only_the_weak_form_takes_is_refused_in_the_strong_one(refusal, tmp_path, old, new, cause):
    (tmp_path / "pde.yaml").write_text(GOOD.replace(old, new, 1))
    error = refusal("problem_file=pde.yaml", "form=strong")
    assert "pde.yaml" in error and cause in error and "Drop form=strong" in error


def test_check_shows_the_problem_and_warns_of_a_missing_initial_velocity(ttgn_command, tmp_path):
    (tmp_path / "pde.yaml").write_text(GOOD.replace("diff(u, t)", "diff(u, t, 2)"))
    status, output, _ = ttgn_command("check", tmp_path / "pde.yaml", "form=strong")
    assert status == 0
    for fact in ("x = 0, x = 1, y = 0, y = 1, t = 0: u = 0", "t = 1: no condition", "-2 * dx^2 u", "GB"):
        assert fact in output
    assert "hard faces x = 0, x = 1, y = 0, y = 1, t = 0" in " ".join(output.split())
    assert "order 2 in t but 1 initial condition" in output


@pytest.mark.parametrize(
    "content",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        GOOD.replace("\n", "\r\n").encode(),
        GOOD.replace(" - kappa", " − kappa").encode(),
        GOOD.replace("kappa: 2", "kappa: 2e3*1e-3*π/pi").encode(),
    ],
)
def test_a_file_means_the_same_however_it_was_saved(ttgn_command, tmp_path, content):
    (tmp_path / "clean.yaml").write_text(GOOD)
    (tmp_path / "saved.yaml").write_bytes(content)
    assert ttgn_command("check", tmp_path / "saved.yaml") == ttgn_command("check", tmp_path / "clean.yaml")


def test_check_names_each_distribution_and_the_parts_of_faces(ttgn_command, tmp_path, monkeypatch):
    monkeypatch.setattr(describe, "choose_method", lambda *_: (SimpleNamespace(describe=lambda: {"form": ["any"]}), []))
    (tmp_path / "pde.yaml").write_text(
        """\
space: {x: [0, 1], y: [0, 1]}
periodic: [y]
parameters:
  a: {distribution: loguniform, range: [0.01, 1]}
  b: {distribution: lognormal, mu: 0, sigma: 0.3, cut: 4}
  c: {distribution: beta, alpha: 2, beta: 5, range: [0, 1]}
  d: {distribution: triangular, mode: 2, range: [1, 4]}
  e: {distribution: normal, mean: 3, std: 0.5, cut: 3}
equation: ["-laplace(p) = q", "-laplace(q) = a + b + c + d + e"]
conditions:
  - {where: x = 0 and y < 0.5, holds: p = 1}
"""
    )
    status, output, _ = ttgn_command("check", tmp_path / "pde.yaml")
    facts = "loguniform; lognormal with mu 0 and sigma 0.3; alpha 2 and beta 5; triangular with mode 2); "
    facts += "mean 3 and std 0.5; p, q; part of x = 0: p = 1; y = 0, y = 1: periodic; x = 1: no condition; any"
    assert status == 0 and [fact for fact in facts.split("; ") if fact not in output] == []
