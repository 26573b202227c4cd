"""Reading a problem file into a plain mapping. Nothing in it is interpolated or constructed."""

from pathlib import Path
from typing import Any

import yaml

from ttgn.errors import InputError
from ttgn.store.text_files import open_text, undecodable

MAX_CHARACTERS = 1_000_000
MAX_NODES = 100_000
MAX_NESTING = 8


def read_problem_file(path: Path) -> Any:
    with open_text(path) as file:
        try:
            text = file.read(MAX_CHARACTERS + 1)
        except UnicodeError as error:
            raise undecodable(error) from None
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"a problem file is limited to {MAX_CHARACTERS} characters")
    # Pasted text brings no-break spaces, and old editors end a file with Ctrl-Z.
    text = text.translate({0xA0: " ", 0x202F: " ", 0x1A: None, 0xFEFF: None})
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text)) from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"it is not valid YAML: {str(error).splitlines()[0]}") from None
    if root is None:
        raise InputError("the file is empty")
    return _plain(root, 0, [MAX_NODES])


def _syntax_message(error: yaml.MarkedYAMLError, text: str) -> str:
    line = error.problem_mark.line if error.problem_mark else 0
    source = (text.splitlines()[line : line + 1] or [""])[0]
    hint = "indent with spaces, not tabs" if "\t" in source else "check the indentation and brackets"
    if "{" in source and "\t" not in source:
        hint = "inside { }, put a formula that has commas or [ ] in quotes"
    return f"line {line + 1} is not valid YAML ({error.problem}); {hint}"


def _plain(node: yaml.Node, depth: int, allowance: list[int]) -> Any:
    """Every scalar stays text, for the formula reader: so `1e-3` is a number, and `y` and `on` are names."""
    allowance[0] -= 1
    if depth > MAX_NESTING or allowance[0] < 0:
        raise InputError(f"line {node.start_mark.line + 1}: the file nests too deeply, or repeats too much")
    if isinstance(node, yaml.ScalarNode):
        return None if node.value in ("", "~", "null") and not node.style else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, depth + 1, allowance) for item in node.value]
    mapping = {}
    for key, value in node.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"line {line}: a key must be a name; put a formula that has commas or [ ] in quotes")
        if key.value in mapping:
            raise InputError(f"line {line}: the key '{key.value}' is given twice; keep one")
        mapping[key.value] = _plain(value, depth + 1, allowance)
    return mapping
