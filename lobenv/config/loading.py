"""Configs from presets, TOML files and dicts, and back."""

import difflib
import json
import os
import reprlib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import Env
from gymnasium.vector import VectorEnv
from pydantic import BaseModel, ValidationError

from lobenv.config.from_env import config_in, is_env
from lobenv.config.schema import CONFIG_VERSION, Config, Market, Regeneration, SignalScale, Start, Task
from lobenv.support.checks import as_written
from lobenv.support.errors import InputError, UnknownKeywordError
from lobenv.support.files import PathLike, read_text, write_text
from lobenv.support.text import printable

ConfigLike = Config | PathLike | Mapping[str, Any] | Env[Any, Any] | VectorEnv

_MAX_FILE_BYTES = 16 * 2**20
_MAX_NESTING = 8
# Stored only where they differ from their defaults, so that every release reads a config that does not use them.
_LATER_KEYS = ("footprint", "latency", "reward", "missing_lots", "inventory_cost", "signal_scales")
_MAX_PROBLEMS_SHOWN = 5
_SECTIONS: dict[str, type[BaseModel]] = {
    "market": Market,
    "task": Task,
    "regeneration": Regeneration,
    "start": Start,
    "signal_scales": SignalScale,
}
_TYPE_WORDS = {
    "tuple_type": "Use a list",
    "model_type": "Use a table of keys",
    "int_type": "Use a whole number",
    "float_type": "Use a number",
    "finite_number": "Use a finite number",
}

# A wheel carries the presets inside the package; a checkout keeps them beside it.
_PRESET_FOLDER = Path(__file__).parents[1] / "configs"
if not _PRESET_FOLDER.is_dir():
    _PRESET_FOLDER = Path(__file__).parents[2] / "configs"


def presets() -> list[str]:
    """List the configs that ship with the package.

    Returns:
        Their names, each of which serves wherever a config is taken.

    Examples:
        >>> "default" in presets()
        True
    """
    return sorted(path.stem for path in _PRESET_FOLDER.glob("*.toml"))


def load_config(config: ConfigLike = "default", **overrides: Any) -> Config:
    """Load a config and check it.

    Args:
        config: A preset's name, the path of a TOML file, a dict, a `Config`, or an env, which stands for its config.
        **overrides: Keys of `[task]` or `[market]` to change. A dotted name such as `"market.impact"` works too.

    Returns:
        The config, which cannot be changed.

    Raises:
        InputError: A key or a value is bad. For an unknown keyword it is a `TypeError` as well.

    Examples:
        >>> config = load_config("default", quantity=1, impact=0.5)
        >>> config.task.quantity, config.market.impact
        (1, 0.5)
    """
    config = config_in(config) if is_env(config) else config
    if isinstance(config, Config) and not overrides:
        return config
    return load_with_overrides(config, {_dotted(key): value for key, value in overrides.items()})


def _dotted(keyword: str) -> str:
    for section in ("task", "market"):
        if keyword in _SECTIONS[section].model_fields:
            return f"{section}.{keyword}"
    if "." in keyword:
        return keyword
    known = [*Task.model_fields, *Market.model_fields]
    fix = did_you_mean(keyword, known) or f" Use one of {', '.join(known)}."
    raise UnknownKeywordError(f"Got an unexpected keyword argument {keyword!r}, which is no key of a config.{fix}")


def load_with_overrides(config: ConfigLike, overrides: Mapping[str, Any]) -> Config:
    """Load a config, with overrides such as `{"market.impact": 0.5}` applied before validation."""
    source = f"{os.fspath(config)}: " if isinstance(config, str | os.PathLike) else ""
    document = _plain(_document(config))
    for dotted_key, value in overrides.items():
        _assign(document, dotted_key, _plain(as_written(value)))
    version = document.pop("version", CONFIG_VERSION)
    if type(version) is not int or version != CONFIG_VERSION:
        raise InputError(
            f"{source}version = {reprlib.repr(version)}, and this lobtactic reads configs of version "
            f"{CONFIG_VERSION}. Upgrade lobtactic if the file is newer, or else correct the version."
        )
    try:
        return Config.model_validate(document)
    except ValidationError as error:
        raise InputError(source + explain(error)) from None


def _document(config: ConfigLike) -> Mapping[str, Any]:
    config = config_in(config) if is_env(config) else config
    if isinstance(config, Config):
        return {"market": config.market, "task": config.task.stated()}
    if isinstance(config, Mapping):
        return config
    if not isinstance(config, str | os.PathLike):
        raise InputError(f"config = {reprlib.repr(config)}. Give a preset's name, a path, a dict, a Config or an env.")
    if isinstance(config, str) and config in presets():
        return read_toml(_PRESET_FOLDER / f"{config}.toml")
    if not os.path.exists(config):
        raise InputError(
            f"{os.fspath(config)!r} is neither a preset nor a file.{did_you_mean(os.fspath(config), presets())} "
            f"The presets are {', '.join(presets())}."
        )
    return read_toml(config)


def read_toml(path: PathLike) -> dict[str, Any]:
    """Parse a user's TOML file, however it was saved."""
    text = read_text(path, _MAX_FILE_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct the file there.") from None


def _plain(value: Any, depth: int = 0) -> Any:
    """A private copy in built-in types, with tuples for lists so that nothing in a config can change."""
    if depth > _MAX_NESTING:
        raise InputError("The config is nested too deeply. A rate table has three levels at most.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):  # a list's numbers keep their bits, by which they may sum to 1
        return {key: _plain(as_written(entry), depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return tuple(entry if type(entry) in (float, int) else _plain(entry, depth + 1) for entry in value)
    return value


def _assign(document: dict[str, Any], dotted_key: str, value: Any) -> None:
    *sections, key = dotted_key.split(".")
    for section in sections:
        inner = document.get(section)
        document[section] = dict(inner) if isinstance(inner, dict | BaseModel) else {}
        document = document[section]
    document[key] = value


def did_you_mean(word: str, known: list[str]) -> str:
    """A sentence, with a space before it, that suggests the nearest known word; empty if none is near."""
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def explain(error: ValidationError) -> str:
    """Put pydantic's findings as field, value and fix."""
    # A misspelt key also shows as a missing one, so unknown keys come first.
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    if len(problems) > 1:  # a list whose entries failed is also reported as too short
        problems = [problem for problem in problems if problem["type"] != "too_short"] or problems
    lines = [_explain_problem(problem) for problem in problems[:_MAX_PROBLEMS_SHOWN]]
    if len(problems) > len(lines):
        lines.append(f"There are {len(problems) - len(lines)} more problems.")
    return "\n".join(lines)


def _explain_problem(problem: Mapping[str, Any]) -> str:
    location, kind = problem["loc"], problem["type"]
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if kind == "missing":
        return f"{field} is missing. Add it."
    if kind == "extra_forbidden":
        return f"{field} is not a known key.{_suggest_key(location)}"
    if kind == "value_error":
        return f"{field}{': ' if field else ''}{problem['ctx']['error']}."
    fix = _TYPE_WORDS.get(kind, problem["msg"].replace("Input should", "It should").replace("Tuple", "The list"))
    return f"{field} = {reprlib.repr(problem['input'])}. {fix}."


def _suggest_key(location: tuple[str | int, ...]) -> str:
    *parents, key = (part for part in location if isinstance(part, str))
    known = list(_SECTIONS[parents[-1]].model_fields) if parents else ["version", *Config.model_fields]
    for section in ("market", "task"):
        if key in _SECTIONS[section].model_fields:
            return f" It belongs in [{section}], as {section}.{key}."
    return did_you_mean(key, known) or f" Use one of {', '.join(known)}."


def config_to_dict(config: Config, keep_stated: bool = False) -> dict[str, Any]:
    """The config in plain types, for TOML or JSON. A Python utility is recorded as "custom".

    Equal configs give equal dicts, unless `keep_stated` keeps the later keys that were set to their defaults.
    """

    def is_stored(section: BaseModel, key: str, value: Any) -> bool:
        if key not in _LATER_KEYS:
            return value is not None
        return value != type(section).model_fields[key].default or (keep_stated and key in section.model_fields_set)

    def dump(value: Any) -> Any:
        if isinstance(value, BaseModel):
            return {key: dump(entry) for key, entry in value if is_stored(value, key, entry)}
        if isinstance(value, tuple):
            return [dump(entry) for entry in value]
        return "custom" if callable(value) else value

    return {"version": CONFIG_VERSION, **dump(config)}


def config_from_stored(stored: Mapping[str, Any], source: PathLike, utility: Any = None) -> Config:
    """Undo `config_to_dict`. Code is never stored, so a Python utility has to be passed again."""
    if not isinstance(stored, Mapping) or not isinstance(stored.get("task"), Mapping):
        raise InputError(f"{source} is damaged: it holds no config. Make it again.")
    is_custom = stored["task"].get("utility") == "custom"
    if is_custom and not callable(utility):
        raise InputError(f"{source} was made with a Python function as its utility. Pass it again as utility=.")
    try:
        return load_config(stored, **({"utility": utility} if is_custom else {}))
    except InputError as error:
        raise InputError(f"{source} holds a config that cannot be read: {error}") from None


def save_config(config: ConfigLike, path: PathLike, comment: str = "") -> None:
    """Write a config as a TOML file, atomically.

    Args:
        config: Anything that `load_config` takes, unless its utility is a Python function.
        path: The file to write. One that exists is replaced.
        comment: Text for the top of the file.

    Examples:
        >>> save_config(load_config("paper", quantity=2), "mine.toml")
        >>> load_config("mine.toml").task.quantity
        2
    """
    config = load_config(config)
    if callable(config.task.utility):
        raise InputError("A Python function cannot be saved as task.utility. Save with a named utility instead.")
    lines = [f"# {printable(line)}".rstrip() for line in comment.splitlines()]
    document = config_to_dict(config, keep_stated=True)
    lines.append(f"version = {document.pop('version')}")
    for section, keys in document.items():
        lines += ["", f"[{section}]", *(f"{key} = {_toml(value, True)}" for key, value in keys.items())]
    write_text(path, "\n".join(lines) + "\n")


def _toml(value: Any, outermost: bool = False) -> str:
    """One table row to a line: TOML libraries give every number a line of its own."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list) and outermost and value and isinstance(value[0], list | dict):
        return "[\n" + "".join(f"  {_toml(entry)},\n" for entry in value) + "]"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
