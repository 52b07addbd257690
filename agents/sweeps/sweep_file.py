"""Reading a sweep file into its runs."""

import math
import reprlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.learners.settings import TUNED, Run, plan_run
from agents.tracks.tracks import TRACKS, Track
from lobenv.config.loading import config_to_dict, did_you_mean, load_config, presets, read_toml
from lobenv.config.schema import Config
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike

SWEEP_FILE_VERSION = 1
_MAX_RUNS = 100_000
_KEYS = ["configs", "algorithms", "seeds", "steps", "settings"]
_LISTS = {key for tuned in TUNED.values() for key, value in tuned.items() if isinstance(value, list)}
_DEFAULTS = {"algorithms": ["ppo"], "seeds": [0, 1, 2], "settings": {}}


class Entry(NamedTuple):
    name: str  # of the config: a track's, a preset's, or a file's without its folder and ending
    run: Run
    given: tuple[str, ...]  # the settings that the file states for this run


def read_sweep(source: PathLike | Mapping[str, Any]) -> list[Entry]:
    """The keys stand at the top of the file, or in `[[group]]` tables, for which those at the top are defaults."""
    if isinstance(source, Mapping):
        document, folder, where = _plain(source), Path(), "The sweep"
    else:
        document, folder, where = read_toml(source), Path(source).parent, str(source)
    version, groups = document.pop("version", SWEEP_FILE_VERSION), document.pop("group", [{}])
    try:
        if version != SWEEP_FILE_VERSION:
            raise InputError(
                f"version = {version!r}, and this lobtactic reads {SWEEP_FILE_VERSION}. "
                "Upgrade lobtactic if the file is newer, or else correct the version."
            )
        if not isinstance(groups, list) or not groups or not all(isinstance(group, dict) for group in groups):
            raise InputError(f"group = {reprlib.repr(groups)}. Start each group with a line [[group]].")
        configs: dict[str, Config | Track] = {}
        return [entry for group in groups for entry in _expand(_DEFAULTS | document | group, folder, configs)]
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _plain(value: Any) -> Any:
    """A dict of Python's as a file would hold it."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | range):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.name if isinstance(value, Track) else value


def _expand(group: dict[str, Any], folder: Path, configs: dict[str, Config | Track]) -> list[Entry]:
    for key in group.keys() - _KEYS:
        raise InputError(f"{key} is not a known key.{did_you_mean(key, _KEYS)} Use {', '.join(_KEYS)}.")
    for key, kind, example in (("configs", str, '"default"'), ("algorithms", str, '"ppo"'), ("seeds", int, "0, 1, 2")):
        value = group.get(key)
        if not isinstance(value, list) or not value or not all(isinstance(entry, kind) for entry in value):
            problem = "is missing" if value is None else f"= {reprlib.repr(value)}"
            raise InputError(f"{key} {problem}. Give a list, as in {key} = [{example}].")
    if not isinstance(group["settings"], dict):
        raise InputError(f"settings = {reprlib.repr(group['settings'])}. Give a table, as in {{ n_envs = 256 }}.")
    settings = group["settings"] | ({"steps": group["steps"]} if "steps" in group else {})
    axes = [_values(key, value) for key, value in settings.items()]
    if math.prod(map(len, (group["configs"], group["algorithms"], group["seeds"], *axes))) > _MAX_RUNS:
        raise InputError(f"A group has more than the limit of {_MAX_RUNS:,} runs. Split the sweep.")
    names = [Path(source).stem for source in group["configs"]]
    for name, source in zip(names, group["configs"], strict=True):
        config = TRACKS.get(source) or load_config(source if source in presets() else folder / source)
        if _stated(configs.setdefault(name, config)) != _stated(config):
            raise InputError(f"Two different configs have the name {name}, and would share a row. Rename one.")
    return [
        Entry(name, plan_run(configs[name], algo, seed, dict(zip(settings, values, strict=True))), tuple(settings))
        for name, algo, values, seed in product(names, group["algorithms"], product(*axes), group["seeds"])
    ]


def _stated(config: Config | Track) -> Any:
    return config if isinstance(config, Track) else config_to_dict(config, keep_stated=True)


def _values(key: str, value: Any) -> list[Any]:
    """The values to try. For a setting that is itself a list, several values are a list of lists."""
    if not isinstance(value, list) or (key in _LISTS and not any(isinstance(part, list | tuple) for part in value)):
        return [value]
    if not value:
        raise InputError(f"{key} = []. Give a value, or a list of values to try.")
    return value


def varied_keys(entries: list[Entry], family: Callable[[Entry], Hashable]) -> dict[Hashable, list[str]]:
    """For each family of runs, the settings that the file states and that differ within it."""
    families = defaultdict(list)
    for entry in entries:
        families[family(entry)].append(entry)
    return {
        name: [
            key
            for key in sorted({key for entry in members for key in entry.given})
            if any(entry.run.settings.get(key) != members[0].run.settings.get(key) for entry in members)
        ]
        for name, members in families.items()
    }
