"""Reading a config file, with one plain message for whatever is wrong in it."""

import difflib
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import tomli
from pydantic import ValidationError

from kszhpc.config.rules import conflicts
from kszhpc.config.schema import Config
from kszhpc.config.section import Section
from kszhpc.errors import InputError
from kszhpc.files import read_text


def load_config(path: str | Path, overrides: Iterable[str] = ()) -> Config:
    """Read a TOML config. Each override is `section.key=value`, as for `--set`."""
    path = Path(path)
    text = read_text(path, "a config")
    try:
        tree = tomli.loads(text)
    except tomli.TOMLDecodeError as error:
        lines = text.splitlines() or [""]
        line = lines[min(error.lineno, len(lines)) - 1].strip()[:100]
        raise InputError(
            f"{path}: not valid TOML: {error}: `{line}`. Write key = value, with text in straight "
            "quotes, numbers like 0.5 or 2.1e-9, and true or false in lower case."
        ) from None
    for override in overrides:
        _apply(tree, override)
    return parse_config(tree, path)


def parse_config(tree: dict[str, Any], path: Path) -> Config:
    """Validate a config that is already a dict. Relative paths start beside `path`."""
    try:
        config = Config.model_validate(
            {"data": {}, "output": {}, **tree}, context={"directory": path.parent}
        )
    except ValidationError as error:
        # A misspelt key is often the reason why another is missing, so it comes first.
        found = sorted(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        problems = list(dict.fromkeys(_explain(e) for e in found))
    else:
        problems = list(conflicts(config))
    if problems:
        raise InputError(f"{path}: " + "\n  ".join(problems))
    return config


def _apply(tree: Any, override: str) -> None:
    name, equals, text = override.partition("=")
    *sections, last = name.strip().split(".")
    if not equals or not sections:
        raise InputError(f"--set {override}: write it as section.key=value.")
    try:
        value = tomli.loads(f"value = {text}")["value"]
    except tomli.TOMLDecodeError:
        value = text.strip()
    for section in sections:
        if isinstance(tree, list):
            if not section.isdigit() or int(section) >= len(tree):
                raise InputError(
                    f"--set {override}: give the table's number, 0 to {len(tree) - 1}."
                )
            tree = tree[int(section)]
        else:
            tree = tree.setdefault(section, {})
        if not isinstance(tree, dict if section is sections[-1] else dict | list):
            raise InputError(f"--set {override}: {section} is a key, not a section.")
    tree[last] = value


def subsection(annotation: Any) -> type[Section] | None:
    """The section class in a field's type, if it has one."""
    for candidate in (annotation, *typing.get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, Section):
            return candidate
    return None


def _names(section: type[Section] = Config, prefix: str = "") -> Iterator[str]:
    for name, spec in section.model_fields.items():
        yield prefix + name
        if inner := subsection(spec.annotation):
            yield from _names(inner, f"{prefix}{name}.")


def _explain(error: Any) -> str:
    known = list(_names())
    parts = [part for part in error["loc"] if isinstance(part, str)]
    name = ".".join(parts)
    if error["type"] == "extra_forbidden":
        return f"unknown key {name}. {_suggest(parts, known)}"
    while name not in known and "." in name:  # drop list indices and union branches
        name = name.rpartition(".")[0]
    if error["type"] == "missing":
        return f"{name} is missing, and has no default. Add it."
    if error["type"] == "list_type" and isinstance(error["input"], dict):
        return f"{name} is a list of tables: write [[{name}]] above each."
    if error["type"] == "model_type":
        return f"{name} is a section: write [{name}] above its keys."
    reason = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    message = f"{name} = {error['input']!r}: it {reason[0].lower()}{reason[1:]}."
    if error["type"] in ("int_type", "float_type", "bool_type") and isinstance(error["input"], str):
        message += " Leave out the quotes."
    return message


def _suggest(parts: list[str], known: list[str]) -> str:
    parent, wanted = ".".join(parts[:-1]), parts[-1].lower()
    split = [name.rpartition(".") for name in known]
    siblings = {last.lower(): last for section, _, last in split if section == parent}
    elsewhere = [name for name in known if name.rpartition(".")[2].lower() == wanted]
    close = difflib.get_close_matches(wanted, siblings, 1, 0.8 if elsewhere else 0.6)
    if close:
        return f"Did you mean {'.'.join([*parts[:-1], siblings[close[0]]])}?"
    if elsewhere:
        return f"Did you mean {' or '.join(elsewhere[:3])}?"
    return f"The choices are {', '.join(siblings.values())}."
