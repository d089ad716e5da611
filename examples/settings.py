"""Flags and YAML configs for a typed function, with one line for whatever is wrong in them."""

from __future__ import annotations

import codecs
import difflib
import inspect
import sys
import typing
import unicodedata
from collections.abc import Callable
from pathlib import Path

import yaml
from jsonargparse import ArgumentError, ArgumentParser, Namespace

# UTF-32's marks begin like UTF-16's, so they come first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def run_from_command_line(function: Callable[..., None]) -> int:
    """Call `function` with a config's values, which flags override. Returns the exit code."""
    parser = ArgumentParser(
        description=inspect.getdoc(function).split("\n")[0], exit_on_error=False
    )
    parser.add_argument("--config", help="A YAML file with any of the options below.")
    names = parser.add_function_arguments(function, as_group=False)
    flags = _flags_in_own_case(sys.argv[1:], typing.get_type_hints(function))
    try:
        path = parser.parse_args(flags).config
        saved = _read_config(Path(path), parser, function) if path else None
        options = parser.parse_args(flags, namespace=saved)
        function(**{name: options[name] for name in names})
    except (ArgumentError, OSError, ValueError) as error:
        print("error:", *str(error).split(), file=sys.stderr)
        return 2
    return 0


def _in_own_case(text: str, hint: object) -> str:
    """The choice that `text` names in any letter case, or else `text`."""
    options = [hint, *typing.get_args(hint)]
    literals = [option for option in options if typing.get_origin(option) is typing.Literal]
    choices = [str(choice) for literal in literals for choice in typing.get_args(literal)]
    choices += ["true", "false"] if bool in options else []
    return next((choice for choice in choices if choice.casefold() == text.casefold()), text)


def _flags_in_own_case(flags: list[str], types: dict[str, object]) -> list[str]:
    mended = []
    for before, flag in zip(["", *flags], flags, strict=False):
        name, equals, value = flag.partition("=") if flag.startswith("--") else (before, "", flag)
        value = _in_own_case(value, types.get(name.removeprefix("--")))
        mended.append(name + equals + value if flag.startswith("--") else value)
    return mended


def _read_config(path: Path, parser: ArgumentParser, function: Callable[..., None]) -> Namespace:
    """Values stay text, to be read as flags are: YAML alone would take 1e-4 for a word."""
    root, types = _parse_yaml(path), typing.get_type_hints(function)
    names = list(inspect.signature(function).parameters)
    if root is not None and not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path} must hold lines of the form `key: value`.")

    values: dict[str, str | None] = {}
    for key, value in root.value if root else ():
        where = f"{path}, line {key.start_mark.line + 1}"
        if key.value not in names:
            close = difflib.get_close_matches(str(key.value), names, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(names)}."
            raise ValueError(f"{where}: unknown key {key.value!r}. {hint}")
        if key.value in values or not isinstance(value, yaml.ScalarNode):
            raise ValueError(f"{where}: {key.value} must be given once, with a single value.")
        text = _in_own_case(value.value, types[key.value])
        values[key.value] = None if value.tag.endswith(":null") else text
        if values[key.value] is None and type(None) not in typing.get_args(types[key.value]):
            raise ValueError(f"{where}: {key.value} is empty. Give it a value, or remove the line.")
        try:
            parser.parse_object({key.value: values[key.value]})
        except ArgumentError as error:
            raise ValueError(f"{where}: {error}") from error
    return parser.parse_object(values)


def _parse_yaml(path: Path) -> yaml.Node | None:
    raw = path.read_bytes()
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
        return yaml.compose(text)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    except yaml.YAMLError as error:
        for number, line in enumerate(text.splitlines(), start=1):
            for character in line.split("#")[0]:
                if not character.isprintable():  # The parser stumbles over these much later.
                    name = unicodedata.name(character, repr(character))
                    raise ValueError(
                        f"{path}, line {number}: remove the invisible {name}."
                    ) from error
        raise ValueError(f"{path} is not valid YAML: {error}") from error
