"""Every call that a release accepted still binds to the same arguments, with the same defaults."""

import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

MODULES = [
    f"torch_newton_cg{suffix}" for suffix in ("", ".losses", ".parts", ".theory", ".sklearn")
]
RELEASED = json.loads((Path(__file__).parent.parent / "fixtures/signatures.json").read_text())


def find(path):
    module, _, names = path.partition(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def arguments(function):
    """Such as `x`, `x=1` and `**options`, with `*` before those that are keywords only."""
    listed = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in listed:
            listed.append("*")
        listed.append(str(parameter.replace(annotation=parameter.empty)))
    return listed


def split(listed):
    cut = listed.index("*") if "*" in listed else len(listed)
    return listed[:cut], listed[cut + 1 :]


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_takes_its_released_arguments(path):
    found = find(path)
    if RELEASED[path] is None:  # It is not called: a property, a status or a warning.
        return
    released, released_keywords = split(
        re.split(r", (?![^(]*\))", RELEASED[path]) if RELEASED[path] else []
    )
    positional, keywords = split(arguments(found))
    assert positional[: len(released)] == released
    assert set(released_keywords) <= {*positional, *keywords}
    added = {*positional, *keywords} - {*released, *released_keywords}
    assert all("=" in argument or argument.startswith("*") for argument in added)


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_is_pinned(module):
    names = importlib.import_module(module).__all__
    assert {f"{module}:{name}" for name in names} <= set(RELEASED)
