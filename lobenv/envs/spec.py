"""Keeping an env's `spec` fit for JSON, which is how Minari and others store an env."""

import os
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from pydantic import BaseModel

from lobenv.config.loading import config_to_dict, presets
from lobenv.config.schema import Config


class PortableSpec:
    """Gymnasium sets `spec` with the keywords as they were given. Here they become plain, and hold the whole config."""

    config: Config
    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and not callable(self.config.task.utility):
            keywords, given = _plain(spec.kwargs), spec.kwargs.get("config", "default")
            if not (isinstance(given, str) and given in presets()):
                keywords["config"] = config_to_dict(self.config, keep_stated=True)
            spec = replace(spec, kwargs=keywords)
        self._spec = spec


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping | BaseModel):
        return {key: _plain(entry) for key, entry in dict(value).items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Enum):
        return value.value
    return os.fspath(value) if isinstance(value, os.PathLike) else value
