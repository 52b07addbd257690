"""The report of `run`, `train` and `compare`: one page, a picture, and the numbers as JSON and CSV."""

from pathlib import Path
from typing import Any, NamedTuple

from agents import Comparison, Replay
from agents.comparison.compare import RESULTS_VERSION, SAMPLED_NOTE
from agents.evaluation.baselines import baselines
from exact import RegretSplit, schedule
from lobenv import Config, Task
from lobenv.support.archive import save_csv, save_json
from lobenv.support.text import TextTable, number, printable
from lobtactic import figures
from lobtactic.figures.policies import checked_view
from lobtactic.reports.page import Page, save_png

PAGE, _PICTURE, _JSON, _CSV = FILES = ("report.html", "policy.png", "results.json", "results.csv")
_IN_THE_MODEL = "What follows is measured in the config's simulated market, which the agent did not train in."
_TWAPS_IN_WORDS = (
    " Here cross sends one clip at each decision, and twap sends them at an even pace. twap_join rests a clip, and "
    "sends one at market only when it falls behind that pace."
)
_COLUMNS = ("value", "regret", "gap_closed", "shortfall", "execution_time", "limit_share", "error")


class View(NamedTuple):
    """Where the policy maps are drawn, and the seed of the episode that is shown."""

    time_left: float
    ahead: int
    seed: int
    left: int | None = None

    @classmethod
    def checked(
        cls, config: Config, time_left: float | None, ahead: int | None, seed: int, left: int | None = None
    ) -> "View":
        time_left, ahead, _ = checked_view(config, time_left, ahead or 0, left)
        return cls(time_left, ahead, seed, left)


class InSample(NamedTuple):
    """An agent replayed over the data that it learned from, and the command that tests it on other data."""

    data: dict[str, Any]
    replay: Replay
    next_command: str

    def description(self) -> str:
        data = self.data
        return printable(
            f"Trained on {data['events']:,} events of {data['instrument'] or 'one instrument'}, from {data['first']} "
            f"to {data['last']}. Replayed over that same data, the agent looks better than it is, as it has partly "
            f"learned it by heart. For a fair test, run: {self.next_command}"
        )

    def paragraphs(self) -> list[object]:
        return [self.description(), self.replay, _IN_THE_MODEL]


def numbers(comparison: Comparison, in_sample: InSample | None) -> dict[str, Any]:
    on_data = {"data": in_sample.data, "in_sample_replay": in_sample.replay.to_dict()} if in_sample else {}
    return comparison.to_dict() | on_data


def units(comparison: Comparison) -> str:
    unit = "ticks" if comparison.config.task.utility == "identity" else "units of f"
    exact = "exact" if comparison.is_exact else "exact unless their method is sampled"
    return (
        f"Values are {exact}, in {unit} for the whole order; Monte Carlo is a mean ± its standard error.\n"
        f"Gap closed runs from 0 at {comparison.yardstick}, the best simple baseline, to 1 at the optimum."
    )


def _task_in_words(comparison: Comparison) -> str:
    task, solution = comparison.config.task, comparison.solution
    when = f"every {task.interval:g} s" + (" and after every order" if task.decisions == "event" else "")
    benchmark = "the long-run price" if task.benchmark == "long_run" else "the arrival mid"
    utility = "" if task.utility == "identity" else f", through the {task.utility} utility".replace("_", "-")
    latency = f" Each action takes effect {task.latency:g} s after it is chosen." if task.latency else ""
    unseen = "" if task.footprint else " The trader has no footprint: other traders never see or react to its orders."
    lots = "1 lot" if task.quantity == 1 else f"{task.quantity} lots"
    clips = f", in orders of at most {task.clip} (the clip)" if task.is_clipped else ""
    risk = (
        f" Each second costs {task.inventory_cost:g} times the square of the lots left." if task.inventory_cost else ""
    )
    return (
        f"The trader must {task.side} {lots} within {task.horizon:g} s{clips}. It "
        f"chooses {when} whether to rest a limit order, cancel it or send a market order, and is scored against "
        f"{benchmark}{utility}.{risk}{latency}{unseen} The optimum comes from backward induction over "
        f"{solution.states:,} states."
    )


def _training_in_words(name: str, comparison: Comparison) -> str:
    record = getattr(comparison.contenders[name], "training_record", None)
    if not record:
        return ""
    trained, played = record["config"]["task"], comparison.config.task
    paid = "marked rewards, which pay the gain as it arises"
    if trained.get("reward") != "marked":
        paid = "terminal rewards, which pay the gain at the end"
    others = [
        f"{key} = {str(value).lower()}"
        for key in ("footprint", "latency", "inventory_cost")
        if (value := trained.get(key, type(played).model_fields[key].default)) != getattr(played, key)
    ]
    where = " on recorded data" if "data" in record else ""
    differs = f" Unlike here, its training had {' and '.join(others)}." if others else ""
    return f" It learned{where} from {paid}; the choice of reward changes no value.{differs}"


def verdict(name: str, comparison: Comparison) -> str:
    scores = comparison.policies[name]
    gap = scores["gap_closed"]
    closed = "" if gap is None else f" It closes {gap:.1%} of the gap from {comparison.yardstick} to the optimum."
    return f"{name} is worth {number(scores['value'])} against an optimum of {number(comparison.optimal)}.{closed}"


def _in_words(name: str, comparison: Comparison) -> str:
    split = comparison.splits.get(name)
    detail = f"Weighted by visits, {split.agreement:.1%} of its decisions are optimal." if split else SAMPLED_NOTE
    return f"{verdict(name, comparison)} {detail}{_training_in_words(name, comparison)}"


def _costliest(split: RegretSplit, task: Task) -> TextTable:
    with_gain = task.tracks_gain

    def row(state: dict[str, Any]) -> list[str]:
        place = (
            f"{state['ahead']} ahead, {state['behind']} behind" if state["resting"] else f"out, {state['ahead']} there"
        )
        if task.is_clipped and state["resting"]:
            place = f"{state['resting']} resting, {place}"
        return [
            state["mistake"],
            place,
            str(state["opposite"]),
            str(state["left"]),
            *([number(state["gain"], 1)] if with_gain else []),
            number(state["time_left"], 1),
            number(state["visits"]),
            number(state["regret"], 5),
        ]

    header = ["main mistake", "own queue", "opposite queue", "lots left", *(["gain so far"] if with_gain else [])]
    return TextTable([*header, "mean time left (s)", "visits an episode", "regret"], list(map(row, split.costliest)), 2)


def _add_schedules(page: Page, comparison: Comparison) -> None:
    config = comparison.config
    policies = {"optimal": comparison.solution} | {name: comparison.contenders[name] for name in comparison.splits}
    policies["twap"] = baselines(config=config)["twap"]
    page.heading("Lots left against time").paragraph(
        "Each line is the mean over all episodes, and its band holds the middle 80% of them. TWAP trades at an even "
        "pace whatever happens, so it has no band. A policy with a wide band speeds up or waits as the book changes."
    )
    found = {name: schedule(config, policy) for name, policy in policies.items()}
    page.figure(figures.schedules(found), "Lots left against time")


def _add_policy_maps(page: Page, comparison: Comparison, view: View, out: Path) -> None:
    config, task = comparison.config, comparison.config.task
    # A policy with no exact value has no one action for each book.
    policies = {name: comparison.contenders[name] for name in comparison.splits} | {"optimal": comparison.solution}
    page.heading("What each policy does").paragraph(
        "The action for each size of the two queues, out of the book and while resting. A learned policy may differ "
        "freely in books that it seldom meets, or where the actions are worth nearly the same."
    )
    chosen: dict[str, Any] = {"time_left": view.time_left, "ahead": view.ahead, "left": view.left}
    picture = figures.policy_maps(config, policies, **chosen)
    save_png(picture, out / _PICTURE)
    page.figure(picture, "Policy maps")
    others: dict[str, dict[str, Any]] = {
        "At the first decision": {"time_left": task.horizon, "left": task.quantity},
        "At the last grid time": {"time_left": 0, "left": view.left or task.largest_order},
        "Further back in the queue": {"ahead": min(view.ahead + 3, config.market.max_queue)},
        **({"With the whole order left": {"left": task.quantity}} if task.is_clipped else {}),
        **({"With one lot left": {"left": 1}} if task.quantity > 1 else {}),
    }
    for description, change in others.items():
        page.figure(figures.policy_maps(config, policies, **chosen | change), description, folded=True)


def write(comparison: Comparison, name: str, view: View, out: Path, in_sample: InSample | None = None) -> None:
    config = comparison.config
    page = Page(f"Learned against exact: {Path(name).stem}").paragraph(_task_in_words(comparison))
    if in_sample:
        page.heading("On the training data").warning(in_sample.description()).table(in_sample.replay)
        page.heading("In the model").paragraph(_IN_THE_MODEL)
    for contender in comparison.contenders:
        page.paragraph(_in_words(contender, comparison))
    twaps = _TWAPS_IN_WORDS if config.task.is_clipped else ""
    page.table(comparison.table()).paragraph(
        f"{units(comparison)} Regret is the optimal value less the policy's. Slippage is the cost in ticks against "
        "the arrival mid. The baselines always rest (join), trade at once (cross), stay out until the deadline (wait) "
        f"or act at random.{twaps} A learner plays its most likely action, except in its row marked sampled."
    )
    if config.task.is_clipped:
        _add_schedules(page, comparison)
    if comparison.curves():
        page.heading("Learning curves").paragraph("The regret during training. The learner never saw it.")
        page.figure(figures.learning_curves(comparison), "Learning curves")
    _add_policy_maps(page, comparison, view, out)
    for contender, split in comparison.splits.items():
        page.heading(f"Where {contender} loses").paragraph(
            "Regret is how often the policy is in a state, times what its action loses there. Each of the three "
            f"panels adds up to the whole regret of {number(split.regret)}. The table lists the costliest states."
        )
        page.figure(figures.regret_map(config, split), f"The regret of {contender}")
        page.table(_costliest(split, config.task))
    parting = " Their markets part once their actions do, since the order changes how others trade."
    page.heading("One episode").paragraph(
        "Every policy starts from the same book and the same random numbers."
        f"{parting if config.task.footprint else ''} One episode is mostly luck: the table above is the measure."
    )
    policies = {name: policy for name, policy in comparison.contenders.items() if name not in comparison.other_envs}
    policies["optimal"] = comparison.solution
    page.figure(figures.episode(config, policies, seed=view.seed), "One episode")

    save_json(out / _JSON, "results", RESULTS_VERSION, numbers(comparison, in_sample))
    rows = [
        [RESULTS_VERSION, policy, *(scores[key] for key in _COLUMNS), *scores["monte_carlo"].values(), scores["method"]]
        for policy, scores in comparison.rows()
    ]
    header = ["version", "policy", *_COLUMNS, "monte_carlo_mean", "standard_error", "episodes", "method"]
    save_csv(out / _CSV, header, rows)
    page.save(out / PAGE)
