"""The classes that a model or checkpoint may hold. Reading a file builds these, and nothing else.

The names on the left are part of the format, as are the classes' fields and the enumerations' values. A class may move
or gain a field with a default; any other change needs a migration.
"""

import functools
import importlib

STORED_TYPES = {
    "Answer": "ttgn.model.answer.Answer",
    "Slab": "ttgn.model.answer.Slab",
    "Model": "ttgn.model.model.Model",
    "Shape": "ttgn.model.model.Shape",
    "Core": "ttgn.model.model.Core",
    "Frame": "ttgn.model.features.Frame",
    "MLP": "ttgn.model.mlp.MLP",
    "Legendre": "ttgn.model.legendre.Legendre",
    "Spline": "ttgn.model.spline.Spline",
    "BSplines": "ttgn.model.bsplines.BSplines",
    "Selector": "ttgn.model.selector.Selector",
    "Train": "ttgn.tensor.train.Train",
    "State": "ttgn.adapt.loop.State",
    "Estimate": "ttgn.adapt.method.Estimate",
    "Stop": "ttgn.adapt.method.Stop",
    "strong.Work": "ttgn.adapt.strong.work.Work",
    "strong.Resolution": "ttgn.adapt.strong.work.Resolution",
    "strong.Descent": "ttgn.adapt.strong.work.Descent",
    "strong.Review": "ttgn.adapt.strong.work.Review",
    "strong.Candidate": "ttgn.adapt.strong.work.Candidate",
    "strong.Phase": "ttgn.adapt.strong.work.Phase",
    "strong.Recovery": "ttgn.adapt.strong.work.Recovery",
    "strong.Doubt": "ttgn.adapt.strong.work.Doubt",
    "strong.Damping": "ttgn.solvers.gauss_newton.step.Damping",
    "weak.Space": "ttgn.forms.weak.space.Space",
    "weak.FeatureSpace": "ttgn.forms.weak.feature_space.FeatureSpace",
    "weak.Work": "ttgn.adapt.weak.method.WeakWork",
    "weak.Ladder": "ttgn.adapt.weak.ladder.Ladder",
    "weak.Result": "ttgn.adapt.weak.scheme.Result",
    "weak.Failure": "ttgn.adapt.weak.scheme.Failure",
    "weak.Reading": "ttgn.adapt.weak.pieces.Reading",
    "weak.SteadyLevel": "ttgn.adapt.weak.steady.SteadyLevel",
    "weak.Solved": "ttgn.adapt.weak.steady.Solved",
    "weak.MarchLevel": "ttgn.adapt.weak.march.MarchLevel",
    "weak.Front": "ttgn.adapt.weak.march.Front",
    "weak.Pace": "ttgn.adapt.weak.slab_control.Pace",
    "weak.TrainLevel": "ttgn.adapt.weak.trains.TrainLevel",
    "weak.Swept": "ttgn.adapt.weak.trains.Swept",
    "weak.Spectrum": "ttgn.adapt.weak.eigen.Spectrum",
    "weak.EigenLevel": "ttgn.adapt.weak.eigen.EigenLevel",
}


def type_named(name: str) -> type:
    if name not in STORED_TYPES:
        raise ValueError(f"it holds the unknown type {name}")
    module, _, attribute = STORED_TYPES[name].rpartition(".")
    return getattr(importlib.import_module(module), attribute)


@functools.cache
def name_of(kind: type) -> str:
    path = f"{kind.__module__}.{kind.__qualname__}"
    for name, listed in STORED_TYPES.items():
        if listed == path:
            return name
    raise TypeError(f"{path} cannot be stored; list it in {__name__}")
