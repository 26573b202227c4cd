"""`ttgn check`: a problem as ttgn understands it."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

from ttgn.adapt.strong.trainer import Trainer
from ttgn.errors import located
from ttgn.forms.strong.problem import JUMP, StrongProblem, strong_problem, warnings_about
from ttgn.forms.strong.relation import Monomial
from ttgn.problem.definition import read_problem
from ttgn.problem.domain import LOWER, UPPER, Axis
from ttgn.report.tables import aligned, run_lengths, scientific
from ttgn.run.config import RunConfig
from ttgn.run.runtime import numerics

MAX_LISTED = 12


def describe_problem(config: RunConfig) -> str:
    with located(config.source), numerics():
        given, exact = read_problem(config.definition)
        problem = strong_problem(given)
        stage, shape, needs = Trainer(problem, config).prepare()
    term, approximated = stage.residual.linearised(), stage.residual.fields.approximation_error
    sections = {
        "axes": _axes(problem.axes),
        "equation": [*given.equation_texts, *_terms(problem)],
        "conditions": _conditions(problem),
        "exact": ["given, and used only to measure errors and where a formula names it" if exact else "not given"],
        "operator ranks": [run_lengths(term.operator.ranks[1:-1]) + ("" if problem.is_linear else " (linear part)")],
        "data ranks": [run_lengths(term.data.ranks[1:-1])],
        "coefficients": [
            "exact" if approximated is None else f"approximated to {scientific(approximated)} at fresh points"
        ],
        "first ranks": [run_lengths(shape.ranks[1:-1])],
        "first sizes": [run_lengths(stage.resolution.sizes)],
        "first nodes": [run_lengths(stage.resolution.nodes)],
        "memory": [f"about {needs.gigabytes:.2g} GB at first; refinement stays within {config.memory_gb:g} GB"],
        "warning": warnings_about(given),
    }
    return aligned(
        [[name if row == 0 else "", line] for name, lines in sections.items() for row, line in enumerate(lines)]
    )


def _listed(items: Sequence[str]) -> str:
    return ", ".join(items) if len(items) <= 6 else f"{items[0]}, {items[1]}, ..., {items[-1]} ({len(items)} in all)"


def _axes(axes: Sequence[Axis]) -> list[str]:
    lines = []
    for (kind, lower, upper, cut), group in groupby(axes, lambda axis: (axis.kind, axis.lower, axis.upper, axis.cut)):
        law = "" if kind != "parameter" else ", uniform" if cut is None else f", normal, cut at {cut:g} deviations"
        lines.append(f"{_listed([axis.name for axis in group])} in [{lower:g}, {upper:g}] ({kind}{law})")
    return lines


def _terms(problem: StrongProblem) -> list[str]:
    def name(monomial: Monomial) -> str:
        factors = [
            "".join(f"d{problem.axes[s].name}" + (f"^{k}" if k > 1 else "") + " " for s, k in d) + "u" for d in monomial
        ]
        return " * ".join(factors if len(factors) == 1 else [f"({f})" if f != "u" else f for f in factors]) or "1"

    lines = []
    for monomial, coefficient in problem.equation.items():
        depends = _listed([problem.axes[axis].name for axis in sorted(coefficient.axes)])
        factor = f"{coefficient.value:+g}" if coefficient.kind == "number" else f"+f({depends})"
        lines.append(f"  {factor}" + (f" * {name(monomial)}" if monomial else ""))
    more = [f"  ... ({len(lines)} terms in all)"] if len(lines) > MAX_LISTED else []
    return [
        f"read as {'linear' if problem.is_linear else 'nonlinear'}, with these terms summing to zero:",
        *lines[:MAX_LISTED],
        *more,
    ]


def _conditions(problem: StrongProblem) -> list[str]:
    places, covered = defaultdict(list), set()
    for condition in problem.conditions:
        places[f"{condition.text} ({'hard' if condition.is_hard else 'soft'})"].append(problem.place(condition))
        covered |= {
            (condition.axis, side) for side in ((LOWER, UPPER) if condition.side == JUMP else (condition.side,))
        }
    for index, axis in enumerate(problem.axes):
        for side in (LOWER, UPPER):
            if axis.kind != "parameter" and (index, side) not in covered:
                places["no condition"].append(f"{axis.name} = {axis.end(side):g}")
    return [f"{_listed(faces)}: {text}" for text, faces in places.items()]
