"""`solve`, `market`, `paper` and `record`."""

import math
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from lobtactic.commands.shared import AsJson, ConfigArgument, Overrides, Overwrite, Seed, check_free, emit, load


def solve(
    config: ConfigArgument = "default",
    scheme: Annotated[str, typer.Option(help="exact, or the paper's chain or finite_difference.")] = "exact",
    tolerance: Annotated[
        float | None, typer.Option(help="The error to aim for under event decisions or a non-linear f.")
    ] = None,
    any_time: Annotated[bool, typer.Option("--any-time", help="Add the value of acting at any moment.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE.npz", help="Save the solution.")] = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Find the optimum, and the exact value of each baseline."""
    import agents
    import exact
    from lobenv.support.text import TextTable, number

    loaded = load(config, overrides)
    check_free([out] if out else [], overwrite)
    limit = exact.any_time_value(loaded, tolerance) if any_time else None  # first, as it refuses some tasks
    solution = exact.solve(loaded, scheme=scheme, tolerance=tolerance)
    if out:
        solution.save(out)
    values = {"optimal": solution.value}
    for name, policy in agents.baselines(config=loaded).items():
        values[name] = exact.evaluate(loaded, policy, tolerance=tolerance).value
    content = {"states": solution.states, "values": values, "scheme": scheme}
    content |= {"error": solution.error, "truncation_error": solution.truncation_error}
    rows = [(name, number(value, 8), number(solution.value - value, 8)) for name, value in values.items()]
    heading = f"{solution.states:,} states, {loaded.task.grid_size:,} grid times, estimated error {solution.error:.0e}"
    paragraphs: list[object] = [heading, TextTable(("policy", "value", "regret"), rows)]
    if scheme != "exact":
        paragraphs.append(f"The optimum is that of the scheme {scheme}. The baselines are evaluated exactly.")
    if limit is not None:
        content["any_time"] = limit._asdict()
        paragraphs.append(f"Acting at any moment: {limit.value:.8f}, estimated error {limit.error:.0e}")
    emit(as_json, content, *paragraphs, *([f"Saved to {out}"] if out else []))


def market(
    config: ConfigArgument = "default",
    book: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="BID ASK", help="From this book, also say in which book a queue is first emptied."),
    ] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Describe the book with no agent in it."""
    import lobenv
    from lobenv.model.theory import grid_table
    from lobenv.support.text import TextTable

    analysis = lobenv.analyse_market(load(config, overrides))
    grids = {
        "long_run_move": ("Long-run move of the mid, in ticks", analysis.long_run_move),
        "up_probability": ("Probability that the next price move is up", analysis.up_probability),
        "ask_first_probability": ("Probability that the ask is emptied first", analysis.ask_first_probability),
        "stationary": ("Stationary law", analysis.stationary),
    }
    if book:
        for side, grid in analysis.first_depletion(*book)._asdict().items():
            title = f"From {book}: probability that the {side} is emptied first ({grid.sum():.4f}), by the book before"
            grids[f"{side}_emptied_from"] = (title, grid)
    rate = analysis.convergence_rate
    content: dict[str, Any] = {key: grid.tolist() for key, (_, grid) in grids.items()}
    content["convergence_rate"] = rate if math.isfinite(rate) else None
    content["assumptions"] = [row._asdict() | {"verdict": row.verdict} for row in analysis.assumptions]
    assumptions = [(row.name, row.verdict, row.detail) for row in analysis.assumptions]
    emit(
        as_json,
        content,
        *(f"{title}\n{grid_table(grid)}" for title, grid in grids.values()),
        f"The book forgets its start at a rate of {rate:.4g} a second (rho = {math.exp(-rate):.4g} in Theorem 1).",
        TextTable(("the paper's assumption", "met", "why"), assumptions, labels=3),
    )


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the figures.")] = Path("runs/paper"),
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Redo the paper's experiments, and draw their figures."""
    from exact.experiments import run_experiments
    from lobtactic.reports import paper as report

    check_free([out / name for name in report.FILES], overwrite)
    results = run_experiments()
    report.write(results, out)
    emit(as_json, report.stored(results), *report.tables(results).values(), f"Figures: {out / report.PAGE}")


def record(
    config: ConfigArgument = "default",
    seconds: Annotated[float, typer.Option(help="How long the recording lasts.")] = 23_400,
    seed: Seed = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the two files.")] = Path("runs/data"),
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Simulate a market into quotes.csv and trades.csv."""
    from lobenv.data.synthetic import FILES, write_recording

    paths = [out / name for name in FILES]
    loaded = load(config, overrides)
    check_free(paths, overwrite)
    quotes, trades = write_recording(loaded, seconds, seed, out)
    order = f"--size {loaded.market.lot_size:.10g} --horizon {loaded.task.horizon:.10g}"
    emit(
        as_json,
        {"quotes": quotes, "trades": trades, "files": list(map(str, paths))},
        f"Wrote {quotes:,} quotes to {paths[0]} and {trades:,} trades to {paths[1]}.",
        f"Next: lobtactic tune {shlex.quote(str(out))} {order} --out tuned",
    )
