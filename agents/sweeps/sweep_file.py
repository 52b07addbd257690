"""Reading a sweep file into its runs."""

import hashlib
import math
import reprlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from agents.learners.settings import TUNED, Run, plan_run
from agents.sweeps.own_runs import OwnRun, Trainer, Wrapper, name_of
from agents.tracks.tracks import TRACKS, Track
from lobenv.config.loading import config_to_dict, did_you_mean, load_config, presets, read_toml
from lobenv.config.schema import Config
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike

SWEEP_FILE_VERSION = 1
_MAX_RUNS = 100_000
_TOO_MANY = f"There are more than the limit of {_MAX_RUNS:,} runs. Split the sweep."
_MAX_STEPS = 10**11  # of one run, which takes days even for the quickest learner
_KEYS = ["configs", "algorithms", "seeds", "steps", "settings", "validation"]
_VALIDATION = "-validation"  # after a track's name, so that these runs get rows and folders of their own
_LISTS = {key for tuned in TUNED.values() for key, value in tuned.items() if isinstance(value, list)}
_DEFAULTS = {"algorithms": ["ppo"], "seeds": [0, 1, 2], "settings": {}, "validation": False}

Family = TypeVar("Family", bound=Hashable)


class Entry(NamedTuple):
    name: str  # of the config: a track's, a preset's, or a file's without its folder and ending
    run: Run | OwnRun
    given: tuple[str, ...]  # the settings that the file states for this run

    @property
    def split(self) -> str:
        """The episodes that score a run on a track."""
        return "validation" if self.name.endswith(_VALIDATION) else "test"


def read_sweep(source: PathLike | Mapping[str, Any], wrapper: Wrapper | None = None) -> list[Entry]:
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
        groups = [_checked(_DEFAULTS | document | group) for group in groups]
        if sum(math.prod(map(len, _axes(group))) for group in groups) > _MAX_RUNS:
            raise InputError(_TOO_MANY)
        return [entry for group in groups for entry in _expand(group, folder, configs, wrapper)]
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _plain(value: Any) -> Any:
    """A dict of Python's as a file would hold it."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, range) and value[_MAX_RUNS:]:
        raise InputError(_TOO_MANY)
    if isinstance(value, list | range):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.name if isinstance(value, Track) else value


def _checked(group: dict[str, Any]) -> dict[str, Any]:
    """The group, with its `steps` among its `settings`."""
    for key in group.keys() - _KEYS:
        raise InputError(f"{key} is not a known key.{did_you_mean(key, _KEYS)} Use {', '.join(_KEYS)}.")
    for key, fits, example in (
        ("configs", lambda entry: not isinstance(entry, int | float | list), '"default"'),
        ("algorithms", lambda entry: isinstance(entry, str) or callable(entry), '"ppo"'),
        ("seeds", lambda entry: isinstance(entry, int), "0, 1, 2"),
    ):
        value = group.get(key)
        if not isinstance(value, list) or not value or not all(map(fits, value)):
            problem = "is missing" if value is None else f"= {reprlib.repr(value)}"
            raise InputError(f"{key} {problem}. Give a list, as in {key} = [{example}].")
    if not isinstance(group["settings"], dict):
        raise InputError(f"settings = {reprlib.repr(group['settings'])}. Give a table, as in {{ n_envs = 256 }}.")
    if not isinstance(group["validation"], bool):
        raise InputError(f"validation = {reprlib.repr(group['validation'])}. Use true or false.")
    return group | {"settings": group["settings"] | ({"steps": group["steps"]} if "steps" in group else {})}


def _axes(group: dict[str, Any]) -> list[list[Any]]:
    """The configs, the algorithms, the values of each setting, and the seeds."""
    values = [_values(key, value) for key, value in group["settings"].items()]
    return [group["configs"], group["algorithms"], *values, group["seeds"]]


def _expand(
    group: dict[str, Any], folder: Path, configs: dict[str, Config | Track], wrapper: Wrapper | None
) -> list[Entry]:
    names = []
    for source in group["configs"]:
        name, config = _named_config(source, folder)
        if group["validation"] and not isinstance(config, Track):
            raise InputError(f"validation is for tracks, and {name} is none. Move it to a group without that key.")
        names.append(name := name + _VALIDATION * group["validation"])
        if _stated(configs.setdefault(name, config)) != _stated(config):
            raise InputError(f"Two different configs have the name {name}, and would share a row. Rename one.")
    keys = tuple(group["settings"])
    return [
        Entry(name, _plan(configs[name], algo, seed, dict(zip(keys, values, strict=True)), wrapper), keys)
        for name, algo, *values, seed in product(names, *_axes(group)[1:])
    ]


def _named_config(source: Any, folder: Path) -> tuple[str, Config | Track]:
    """A config that has no file is named after the preset that it equals, or else after a digest of its keys."""
    if isinstance(source, str | Path):
        return Path(source).stem, TRACKS.get(str(source)) or load_config(
            source if source in presets() else folder / source
        )
    config = load_config(source)
    digest = hashlib.sha256(str(_stated(config)).encode()).hexdigest()[:8]
    equals = (name for name in presets() if _stated(load_config(name)) == _stated(config))
    return next(equals, f"config-{digest}"), config


def _plan(
    config: Config | Track, algo: str | Trainer, seed: int, settings: dict[str, Any], wrapper: Wrapper | None
) -> Run | OwnRun:
    if callable(algo) and name_of(algo) in TUNED:
        raise InputError(f"The function {name_of(algo)} has the name of one of our learners. Rename it.")
    run = (
        OwnRun.planned(config, algo, seed, settings, wrapper)
        if callable(algo)
        else plan_run(config, algo, seed, settings)
    )
    if run.settings.get("steps", 0) > _MAX_STEPS:
        raise InputError(
            f"steps = {run.settings['steps']:,} would take days, and a sweep keeps no checkpoints. Use at most "
            f"{_MAX_STEPS:,}."
        )
    return run


def _stated(config: Config | Track) -> Any:
    return config if isinstance(config, Track) else config_to_dict(config, keep_stated=True)


def _values(key: str, value: Any) -> list[Any]:
    """The values to try. For a setting that is itself a list, several values are a list of lists."""
    if not isinstance(value, list) or (key in _LISTS and not any(isinstance(part, list | tuple) for part in value)):
        return [value]
    if not value:
        raise InputError(f"{key} = []. Give a value, or a list of values to try.")
    return value


def varied_keys(entries: list[Entry], family: Callable[[Entry], Family]) -> dict[Family, list[str]]:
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
