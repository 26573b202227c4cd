"""Nested tuples, lists and dicts of arrays, walked as JAX walks them but without importing it."""

from collections.abc import Callable
from typing import Any

import numpy as np

Tree = Any


def leaves(tree: Tree) -> list[Any]:
    if isinstance(tree, dict):
        tree = [tree[key] for key in sorted(tree)]
    if isinstance(tree, (tuple, list)):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [] if tree is None else [tree]


def tree_map(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """The tree of `function` applied to corresponding leaves. None is an empty branch."""
    if isinstance(tree, (tuple, list)):
        groups = zip(tree, *others)
        branches = [
            function(*group) if type(group[0]) is np.ndarray else tree_map(function, *group) for group in groups
        ]
        return getattr(tree, "_make", type(tree))(branches)
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key], *(other[key] for other in others)) for key in tree}
    return None if tree is None else function(tree, *others)
