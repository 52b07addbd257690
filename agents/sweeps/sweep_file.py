"""Reading a sweep file into its runs."""

import reprlib
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from agents.learners.settings import Run, plan_run
from lobenv.config.loading import did_you_mean, load_config, presets, read_toml
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike

SWEEP_FILE_VERSION = 1
_MAX_RUNS = 100_000
_KEYS = ["configs", "algorithms", "seeds", "steps", "settings"]
_DEFAULTS = {"algorithms": ["ppo"], "seeds": [0, 1, 2], "settings": {}}


class Entry(NamedTuple):
    name: str  # of the config: a preset's, or a file's without its folder and ending
    run: Run


def read_sweep(path: PathLike) -> list[Entry]:
    """The keys stand at the top of the file, or in `[[group]]` tables, for which those at the top are defaults."""
    document = read_toml(path)
    version, groups = document.pop("version", SWEEP_FILE_VERSION), document.pop("group", [{}])
    try:
        if version != SWEEP_FILE_VERSION:
            raise InputError(
                f"version = {version!r}, and this lobtactic reads {SWEEP_FILE_VERSION}. "
                "Upgrade lobtactic if the file is newer, or else correct the version."
            )
        if not isinstance(groups, list) or not groups or not all(isinstance(group, dict) for group in groups):
            raise InputError(f"group = {reprlib.repr(groups)}. Start each group with a line [[group]].")
        return [entry for group in groups for entry in _expand(_DEFAULTS | document | group, Path(path).parent)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _expand(group: dict[str, Any], folder: Path) -> list[Entry]:
    for key in group.keys() - _KEYS:
        raise InputError(f"{key} is not a known key.{did_you_mean(key, _KEYS)} Use {', '.join(_KEYS)}.")
    for key, kind, example in (("configs", str, '"default"'), ("algorithms", str, '"ppo"'), ("seeds", int, "0, 1, 2")):
        value = group.get(key)
        if not isinstance(value, list) or not value or not all(isinstance(entry, kind) for entry in value):
            problem = "is missing" if value is None else f"= {reprlib.repr(value)}"
            raise InputError(f"{key} {problem}. Give a list, as in {key} = [{example}].")
    if not isinstance(group["settings"], dict):
        raise InputError(f"settings = {reprlib.repr(group['settings'])}. Give a table, as in {{ n_envs = 256 }}.")
    if len(group["configs"]) * len(group["algorithms"]) * len(group["seeds"]) > _MAX_RUNS:
        raise InputError(f"A group has more than the limit of {_MAX_RUNS:,} runs. Split the sweep.")
    settings = group["settings"] | ({"steps": group["steps"]} if "steps" in group else {})
    configs = [
        (Path(name).stem, load_config(name if name in presets() else folder / name)) for name in group["configs"]
    ]
    return [
        Entry(name, plan_run(config, algo, seed, settings))
        for (name, config), algo, seed in product(configs, group["algorithms"], group["seeds"])
    ]
