"""A run of a user's own training function, in the shape that a sweep needs of every run."""

import hashlib
import inspect
import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from types import CodeType
from typing import Any, Self

from agents.evaluation.wrapped import Wrapper
from agents.tracks.tracks import Track
from lobenv.config.loading import config_to_dict
from lobenv.config.schema import Config
from lobenv.policies.view import Policy
from lobenv.support.checks import whole_number
from lobenv.support.errors import InputError

#: Called as `function(config, seed, **settings)`. On a track, `config` is the `Track`.
Trainer = Callable[..., Policy]


@dataclass(frozen=True)
class OwnRun:
    """Like a `Run` of one of our learners.

    Attributes:
        wrapper: What the policy is scored in, if anything.
        code: A digest of the function and the wrapper, so that an edited function does not pass for finished.
    """

    config: Config
    algo: str
    seed: int
    settings: dict[str, Any]
    track: Track | None
    function: Trainer
    wrapper: Wrapper | None
    code: str
    earlier = None

    @classmethod
    def planned(
        cls, task: Config | Track, function: Trainer, seed: int, settings: dict[str, Any], wrapper: Wrapper | None
    ) -> Self:
        name, track = name_of(function), task if isinstance(task, Track) else None
        settings = ({"steps": track.budget} if track else {}) | settings
        if isinstance(steps := settings.get("steps", 1), float) and steps.is_integer():
            settings["steps"] = steps = int(steps)
        whole_number("steps", steps, 1)
        try:
            settings = json.loads(json.dumps(settings, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A setting of {name} cannot be stored ({error}). Use numbers, text and lists, and turn them into "
                "other things inside the function."
            ) from None
        try:
            inspect.signature(function).bind(task, seed, **settings)
        except TypeError as error:
            call = ", ".join(["config", "seed", *(f"{key}=..." for key in settings)])
            raise InputError(f"{name} is called as {name}({call}): {error}. Give it those arguments.") from None
        code = hashlib.sha256(_described((function, wrapper)).encode()).hexdigest()[:16]
        config = task.config if isinstance(task, Track) else task
        return cls(config, name, whole_number("seed", seed, 0), settings, track, function, wrapper, code)

    def train(self) -> Policy:
        policy = self.function(self.track or self.config, self.seed, **self.settings)
        if policy is None:
            raise InputError(f"{self.algo} returned None. Return the trained policy.")
        return policy

    def to_dict(self) -> dict[str, Any]:
        described = {"algo": self.algo, "seed": self.seed, "settings": self.settings, "code": self.code}
        described["config"] = config_to_dict(self.config, keep_stated=True)
        return described | ({"track": self.track.name} if self.track else {})

    def as_begun(self, stored: Iterable[Mapping[str, Any]]) -> Self:
        return self

    def difference(self, stored: Mapping[str, Any]) -> str | None:
        """The first part in which a stored run differs from this one."""
        return next(
            (key for key, value in ({"track": None} | self.to_dict()).items() if stored.get(key) != value), None
        )


def name_of(function: Trainer) -> str:
    """For the summary and the folder."""
    name = getattr(function, "__name__", None) or getattr(getattr(function, "func", None), "__name__", None)
    return re.sub(r"[^\w-]", "", name or type(function).__name__)


def _described(part: Any, depth: int = 0) -> str:
    """Code and the plain values bound to it, in words that are the same in another process."""
    if part is None or isinstance(part, str | bytes | int | float):
        return repr(part)
    if depth > 8:  # a function may refer to itself
        return ""
    if isinstance(part, frozenset):
        return str(sorted(_described(each, depth + 1) for each in part))
    if isinstance(part, tuple):
        return str([_described(each, depth + 1) for each in part])
    if isinstance(part, CodeType):
        return _described((part.co_code, part.co_consts, part.co_names), depth)
    if isinstance(part, partial):
        return _described((part.func, part.args, *part.keywords.items()), depth)
    if inspect.isfunction(part):
        outer = inspect.getclosurevars(part)
        # Constants and helpers of the same script count too. A library's functions do not.
        used = [
            (name, value)
            for name, value in sorted({**outer.globals, **outer.nonlocals}.items())
            if getattr(value, "__module__", part.__module__) == part.__module__
        ]
        return _described((part.__code__, part.__defaults__, *(part.__kwdefaults__ or {}).items(), *used), depth)
    if inspect.isclass(part):
        return _described((part.__name__, *filter(inspect.isfunction, vars(part).values())), depth)
    return type(part).__name__
