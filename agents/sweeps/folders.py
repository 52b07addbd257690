"""Where a sweep keeps each run, and which runs a folder holds already."""

import hashlib
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from agents.learners.storage import AGENT_FILE
from agents.sweeps.sweep_file import Entry, varied_keys
from lobenv.support.archive import load_json, save_json
from lobenv.support.errors import InputError
from lobenv.support.files import atomic_write

RUN_VERSION = 1
_RESULT_FILE = "result.json"
_MAX_LABEL = 100

Result = dict[str, Any]


class Slot(NamedTuple):
    """A run, its folder within the sweep's, and its result if it is finished."""

    entry: Entry
    folder: Path
    result: Result | None


def _learner_folder(entry: Entry) -> Path:
    return Path(re.sub(r"[^\w-]", "_", entry.name), entry.run.algo)


def _label(entry: Entry, keys: list[str]) -> str:
    """As in `learning_rate=0.001,net_arch=64x64`."""
    values = (entry.run.settings.get(key) for key in keys)
    texts = ("x".join(map(str, value)) if isinstance(value, list) else str(value) for value in values)
    label = ",".join(f"{key}={text}" for key, text in zip(keys, texts, strict=True))
    # A user's own function may take any text, which must stay one folder, and apart from the others.
    is_plain = re.fullmatch(r"[\w=,.+-]*", label)
    label, digest = re.sub(r"[^\w=,.+-]", "_", label), hashlib.sha256(label.encode()).hexdigest()[:12]
    return label if is_plain and len(label) <= _MAX_LABEL else f"{label[:80]}-{digest}"


def stored_results(out: Path, entries: list[Entry]) -> dict[Path, Result]:
    """The results of these configs and algorithms, by their folder within `out`."""
    return {
        path.parent.relative_to(out): load_json(path, "sweep-run", RUN_VERSION)
        for folder in {_learner_folder(entry) for entry in entries}
        for pattern in ("seed-*", "*=*/seed-*")
        for path in sorted((out / folder).glob(f"{pattern}/{_RESULT_FILE}"))
    }


def place(entries: list[Entry], stored: dict[Path, Result], out: Path, overwrite: bool) -> list[Slot]:
    """A finished run is known by what it holds, so it stays where it is when the sweep gains values or axes."""
    nearby: dict[tuple[Path, str], dict[Path, Result]] = defaultdict(dict)
    for folder, result in stored.items():
        nearby[Path(*folder.parts[:2]), folder.name][folder] = result

    def candidates(entry: Entry) -> dict[Path, Result]:
        return nearby[_learner_folder(entry), f"seed-{entry.run.seed}"]

    # A sweep that version 0.1 began goes on with that version's defaults, so that its runs can be compared.
    if any(entry.run.as_begun(candidates(entry).values()) is not entry.run for entry in entries):
        entries = [entry._replace(run=entry.run.earlier or entry.run) for entry in entries]
    keys = varied_keys(entries, lambda entry: (entry.name, entry.run.algo))
    folders = [
        _learner_folder(entry) / _label(entry, keys[entry.name, entry.run.algo]) / f"seed-{entry.run.seed}"
        for entry in entries
    ]
    if len({str(folder).lower() for folder in folders}) < len(folders):
        raise InputError(
            "The sweep has two runs with one config name, algorithm, settings and seed. Rename a config, or drop one."
        )
    slots = []
    for entry, folder in zip(entries, folders, strict=True):
        found = [Slot(entry, *item) for item in candidates(entry).items() if not entry.run.difference(item[1])]
        if not found and folder in stored and not overwrite:
            raise InputError(
                f"{out / folder / _RESULT_FILE} is from another run: it differs in its "
                f"{entry.run.difference(stored[folder])}. Choose another folder, or pass --overwrite."
            )
        slots.append(found[0] if found else Slot(entry, folder, None))
    return slots


def keep(slot: Slot, scores: dict[str, Any], agent: bytes | None, out: Path) -> Slot:
    """Write a finished run. Its result is what marks it as done, so no result ever stands beside another's agent."""
    folder, result = out / slot.folder, {"name": slot.entry.name, **scores, **slot.entry.run.to_dict()}
    if agent is not None:
        with atomic_write(folder / AGENT_FILE) as file:
            file.write(agent)
            (folder / _RESULT_FILE).unlink(missing_ok=True)
    save_json(folder / _RESULT_FILE, "sweep-run", RUN_VERSION, result)
    return slot._replace(result=result)
