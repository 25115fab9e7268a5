"""Time parlyap beside pyMOR and earlier commits. Run it on an idle machine.

Each row goes to standard error as it finishes, and each table, in Markdown, to standard output.
"""

import argparse
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from problems import MODELS, cached
from ranks import ranks
from report import BESIDE_BASELINE, COLUMNS, Columns, Runs, line, mean_line, table
from runs import ROOT, Bench, Failure, Job, Record, pymor_python
from studies import BOTH, STUDIES, Row, Study
from truth import size

LIMIT = 90  # seconds for a command of the default run, which must end within half an hour


def parser() -> argparse.ArgumentParser:
    names = [
        f"  {name}{'*' * study.on_request}: {', '.join(dict.fromkeys(r.model for r in study.rows))}"
        for name, study in STUDIES.items()
    ]
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(["tables and rows (* only on request):", *names, "  ranks*"]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="TABLE[:ROW,...]")
    add("--baseline", metavar="COMMIT,...", help="run these in turns with the working tree")
    add("--no-pymor", action="store_true", help="leave out pyMOR")
    add("--both-strategies", action="store_true", help="try both of pyMOR's on every problem")
    add("--repeats", type=positive, default=3, help="short runs to take the median of (3)")
    add("--ranks", type=positive, default=2, help="the number of ranks (2)")
    add("--limit", type=positive, help=f"seconds for a command ({LIMIT}; none in tables with *)")
    add("--prepare", action="store_true", help="only make the models and install pyMOR")
    return parser


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def chosen(word: str, options: argparse.Namespace) -> Study:
    name, _, listed = word.partition(":")
    if name not in STUDIES:
        parser().error(f"there is no table {name}; --help lists them")
    rows = STUDIES[name].rows
    if listed:
        if unknown := set(listed.split(",")) - {row.model for row in rows}:
            parser().error(f"{name} has no row {min(unknown)}; --help lists its rows")
        rows = [row for row in rows if row.model in listed.split(",")]
    if options.both_strategies:
        rows = [replace(r, pymor=BOTH) if set(r.pymor) & set(BOTH) else r for r in rows]
    if options.no_pymor:
        rows = [replace(row, pymor=()) for row in rows]
    return replace(STUDIES[name], rows=rows)


def measure(
    bench: Bench, row: Row, trees: dict[str, Path], limit: float | None
) -> tuple[Runs, list[tuple[str, Runs]]]:
    """The row's runs, and for each commit the pairs of an own run and that commit's."""
    model, jobs = MODELS[row.model], {"main": row.main, **row.others}
    runs: dict[str, Record] = {"model": {"label": model.label}}
    earlier = {
        name: job.baseline if isinstance(job.baseline, Job) else job
        for name, job in jobs.items()
        if job.baseline
    }
    turns = [(job, ROOT) for job in jobs.values()]
    turns += dict.fromkeys((job, tree) for tree in trees.values() for job in earlier.values())
    try:
        path = cached(bench, model)
        runs["model"]["n"] = size(path)
        done = dict(zip(turns, bench.in_turns(turns, path, model.flags, limit), strict=True))
        runs |= {name: {**done[job, ROOT], "command": job.command} for name, job in jobs.items()}
        if row.pymor:
            runs["pyMOR"] = bench.pymor(path, row.pymor)
    except Exception as error:  # whatever it is, the other rows are still worth their time
        cause = str(error) if isinstance(error, Failure) else f"failed with {error!r}"
        return {"main": {"failure": cause}, **runs}, []
    return runs, [
        (commit, {**runs, "main": runs[name], "old": done[job, tree]})
        for commit, tree in trees.items()
        for name, job in earlier.items()
    ]


def columns_of(heads: str) -> Columns:
    return {head: COLUMNS[head] for head in heads.split(" | ")}


def run_study(
    bench: Bench, name: str, study: Study, trees: dict[str, Path], limit: float | None
) -> None:
    rows: list[Runs] = []
    pairs: dict[str, list[Runs]] = {}
    try:
        for row in study.rows:
            runs, compared = measure(bench, row, trees, limit)
            rows.append(runs)
            print(f"{name}: {line(columns_of(study.columns), runs)}", file=sys.stderr)
            for commit, pair in compared:
                pairs.setdefault(commit, []).append(pair)
                print(f"  beside {commit}: {line(BESIDE_BASELINE, pair)}", file=sys.stderr)
    finally:  # Ctrl-C does not cost the rows that are done
        further = {f"{name}-{ending}": heads for ending, heads in study.further.items()}
        for title, heads in {name: study.columns, **further}.items():
            table(title, heads, *(line(columns_of(heads), runs) for runs in rows))
        for commit, done in pairs.items():
            lines = [*(line(BESIDE_BASELINE, pair) for pair in done), mean_line(done)]
            table(f"{name} beside {commit}", " | ".join(BESIDE_BASELINE), *lines)


def prepare(bench: Bench, rows: list[Row]) -> None:
    for row in rows:
        try:
            cached(bench, MODELS[row.model])
            if row.pymor:
                pymor_python()
        except Failure as failure:
            print(f"{row.model}: {failure}", file=sys.stderr)


def main() -> None:
    options, start = parser().parse_args(), time.monotonic()
    words = options.names or [name for name, study in STUDIES.items() if not study.on_request]
    studies = {word: chosen(word, options) for word in words if word != "ranks"}
    with tempfile.TemporaryDirectory() as work:
        bench = Bench(Path(work), options.ranks, options.repeats)
        if options.prepare:
            prepare(bench, [row for study in studies.values() for row in study.rows])
            return
        try:
            commits = options.baseline.split(",") if options.baseline else []
            trees = {commit: bench.export(commit) for commit in commits}
            for word, study in studies.items():
                limit = options.limit or (None if study.on_request else LIMIT)
                run_study(bench, word.partition(":")[0], study, trees, limit)
            if "ranks" in words:
                ranks(bench)
        except Failure as failure:
            sys.exit(str(failure))
    print(f"done in {(time.monotonic() - start) / 60:.1f} minutes", file=sys.stderr)
