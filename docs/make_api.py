"""Write `docs/api.md` from the docstrings of the public names.

python docs/make_api.py
"""

from __future__ import annotations

import enum
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MODULES = [
    f"torch_newton_cg{suffix}" for suffix in ("", ".losses", ".parts", ".theory", ".sklearn")
]
HEADER = "# API\n\nThis page is made from the docstrings by `python docs/make_api.py`."


def _call(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`"


def _markdown(docstring: str) -> str:
    """Turn the entries of sections such as `Args:` into list items."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(docstring))
    text = re.sub(r"^ {4}([\w*, ]+):", r"- `\1`:", text, flags=re.MULTILINE)
    return re.sub(r"^(Args|Attributes):$", r"\1:\n", text, flags=re.MULTILINE)


def _members(name: str, cls: type) -> Iterator[str]:
    for attribute, member in vars(cls).items():
        if attribute.startswith("_") or attribute.endswith("_request") or not member.__doc__:
            continue
        if isinstance(member, property):
            yield f"`{name}.{attribute}`: {_markdown(member.__doc__)}"
        elif inspect.isroutine(member):
            call = _call(f"{name}.{attribute}", getattr(cls, attribute))
            yield f"{call}: {_markdown(member.__doc__)}"


def _entry(name: str, value: Any, with_members: bool) -> Iterator[str]:
    yield f"### {name}"
    is_enum = isinstance(value, enum.EnumMeta)
    if not (is_enum or name.endswith(("Warning", "Objective"))):
        yield _call(name, value)
    yield _markdown(value.__doc__)
    if is_enum:
        yield "\n".join(f"- `{member.name}`: {member.value}" for member in value)
    elif with_members and inspect.isclass(value):
        yield from _members(name, value)


def page() -> str:
    blocks = [HEADER]
    for module in map(importlib.import_module, MODULES):
        blocks.append(f"## {module.__name__}")
        for name in module.__all__:
            # Only the optimizer calls a part's methods.
            blocks += _entry(name, getattr(module, name), not module.__name__.endswith("parts"))
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page())
