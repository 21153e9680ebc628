"""The share of a random sample of small faults that the tests catch.

    python -m benchmarks.mutation --seed 0 --count 150 --jobs 1

A mutant is one of cosmic-ray's changes at one place in the four numerical packages. It faces the
tests in tests/<its package> and tests/reference that reach that place, in a temporary copy of the
tree. Outcomes are kept in benchmarks/.runs/mutation, so an interrupted run resumes. Needs fork.
"""

from __future__ import annotations

import argparse
import compileall
import hashlib
import importlib
import json
import os
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import coverage
import pandas as pd
import parso
import pytest
from cosmic_ray.operators.provider import OperatorProvider
from parso.tree import NodeOrLeaf

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("estimation", "inference", "evaluation", "outcomes")
# Imported once, before any fork. sdlearn is not, as each mutant has its own.
HEAVY = """hypothesis matplotlib.pyplot patsy scipy.stats sklearn.ensemble sklearn.linear_model
statsmodels.api statsmodels.formula.api xgboost"""
# Slips that a person might make. cosmic-ray's others, such as + to >>, only crash.
ARITHMETIC = "Add_Sub Sub_Add Mul_Div Div_Mul FloorDiv_Mul Mod_FloorDiv Pow_Mul"
MASKS = "BitAnd_BitOr BitOr_BitAnd"
COMPARISONS = """Eq_NotEq NotEq_Eq Is_IsNot IsNot_Is Lt_LtE Lt_GtE LtE_Lt LtE_Gt Gt_GtE Gt_LtE
GtE_Gt GtE_Lt"""
OTHERS = """AddNot NumberReplacer ReplaceTrueWithFalse ReplaceFalseWithTrue ReplaceAndWithOr
ReplaceOrWithAnd ReplaceBreakWithContinue ReplaceContinueWithBreak ZeroIterationForLoop"""
OPERATORS = {
    name: OperatorProvider()[name]()
    for name in (
        *(f"ReplaceBinaryOperator_{pair}" for pair in f"{ARITHMETIC} {MASKS}".split()),
        *(f"ReplaceComparisonOperator_{pair}" for pair in COMPARISONS.split()),
        *(f"ReplaceUnaryOperator_Delete_{sign}" for sign in ("USub", "Invert", "Not")),
        *OTHERS.split(),
    )
}


@dataclass(frozen=True)
class Mutant:
    path: str
    line: int
    source: str
    diff: str
    statement: range  # the lines of the statement, or of its head if it has a body
    at_import: bool  # a constant, a default or a decorator
    constant: str | None

    @property
    def package(self) -> str:
        return Path(self.path).parts[1]


def nodes(node: NodeOrLeaf) -> Iterator[NodeOrLeaf]:
    """All but type annotations."""
    yield node
    children = getattr(node, "children", [])
    for before, child in zip([None, *children], children, strict=False):
        if not (before == "->" or (before == ":" and node.type in ("tfpdef", "annassign"))):
            yield from nodes(child)


def draw(tree: Path, count: int, rng: random.Random) -> list[Mutant]:
    """Every place is as likely as any other, however many ways it can be changed."""
    places = defaultdict(list)
    for file in sorted(f for name in PACKAGES for f in (tree / "sdlearn" / name).rglob("*.py")):
        for number, node in enumerate(nodes(parso.parse(file.read_text()))):
            for name, operator in OPERATORS.items():
                for variant, span in enumerate(operator.mutation_positions(node)):
                    places[file, number, span].append((name, variant))
    print(f"Drawing {count} of {len(places)} places")
    drawn = rng.sample(list(places), count)
    return [mutate(tree, *place, *rng.choice(places[place])) for place in drawn]


def mutate(tree: Path, file: Path, number: int, span: tuple, name: str, variant: int) -> Mutant:
    module = parso.parse(file.read_text())
    node, line = list(nodes(module))[number], span[0][0]
    statement = node
    while statement.parent.type not in ("suite", "file_input"):
        statement = statement.parent
    body = next((part for part in nodes(statement) if part.type == "suite"), None)
    last = statement.get_last_leaf().line if body is None else max(line, body.start_pos[0])
    lines = range(statement.start_pos[0], last + 1)
    at_import = statement.search_ancestor("funcdef") is None
    assigned = re.match(r"(\w+)\s*[:=]", statement.get_code(include_prefix=False))
    siblings = node.parent.children
    position = next(j for j, sibling in enumerate(siblings) if sibling is node)
    siblings[position] = OPERATORS[name].mutate(node, variant)
    if node.type == "number":
        siblings[position].prefix = node.prefix
    source = module.get_code()
    compile(source, file, "exec")
    old, new = (text.splitlines()[line - 1].strip() for text in (file.read_text(), source))
    constant = assigned[1] if assigned and at_import else None
    path = str(file.relative_to(tree))
    return Mutant(path, line, source, f"  - {old}\n  + {new}", lines, at_import, constant)


class Recorder:
    """A pytest plugin that notes each test's time, and labels the lines that it runs."""

    def __init__(self, tracer: coverage.Coverage) -> None:
        self.tracer, self.seconds, self.labels = tracer, {}, {}

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Function) -> Iterator[None]:
        # A shared fit, and whatever it caches, is computed by the first test and used by all.
        fixtures = [found[-1] for found in item._fixtureinfo.name2fixturedefs.values()]
        shared = any(f.scope != "function" and "tests" in f.baseid for f in fixtures)
        shared |= any(hasattr(value, "cache_info") for value in vars(item.module).values())
        self.labels[item.nodeid] = item.nodeid.split("::")[0] if shared else item.nodeid
        self.tracer.switch_context(self.labels[item.nodeid])
        start = time.process_time()
        outcome = yield
        self.seconds[item.nodeid] = time.process_time() - start
        return outcome


def record(file: Path) -> int:
    """Run the unmutated tests, which must pass, and note which lines each one reaches."""
    tracer = coverage.Coverage(data_file=None, include=[f"{Path.cwd()}/sdlearn/*"])
    recorder = Recorder(tracer)
    tracer.start()
    code = run_tests([f"tests/{name}" for name in (*PACKAGES, "reference")], recorder)
    tracer.stop()
    data = tracer.get_data()
    lines = {os.path.relpath(path): data.contexts_by_lineno(path) for path in data.measured_files()}
    if code == 0:
        found = {"lines": lines, "seconds": recorder.seconds, "labels": recorder.labels}
        file.write_text(json.dumps(found))
    return code


def own_tests(mutant: Mutant, reach: dict, tree: Path) -> list[str]:
    """Those that the mutant could fail, quickest first."""
    lines = reach["lines"].get(mutant.path, {})
    if mutant.at_import:
        users = [mutant.path]
        if mutant.constant:
            pattern = re.compile(rf"\b{mutant.constant}\b")
            users += [path for path in reach["lines"] if pattern.search((tree / path).read_text())]
        found = [labels for path in users for labels in reach["lines"].get(path, {}).values()]
        reached = set().union(*found)
        everything = reached <= {""}  # a module with no code of its own to run
    else:
        reached = set().union(*(lines.get(str(line), ()) for line in mutant.statement))
        everything = "" in reached  # it ran while the tests were being collected
    folders = (f"tests/{mutant.package}/", "tests/reference/")
    tests = [test for test, label in reach["labels"].items() if everything or label in reached]
    return sorted((test for test in tests if test.startswith(folders)), key=reach["seconds"].get)


class Selection:
    """A pytest plugin that keeps the given tests, in the given order."""

    def __init__(self, tests: list[str]) -> None:
        self.tests = tests

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        named = {item.nodeid: item for item in items}
        items[:] = [named[test] for test in self.tests]


def run_tests(paths: list[str], plugin: object) -> int:
    code = pytest.main(
        ["-xq", "--tb=line", "--assert=plain", "-p", "no:cacheprovider", *paths], [plugin]
    )
    loaded = sys.modules.get("sdlearn")
    assert loaded is None or Path(loaded.__file__).is_relative_to(Path.cwd()), "wrong sdlearn"
    return int(code)


def challenge(mutant: Mutant, tests: list[str], seconds: float) -> int:
    file = Path(mutant.path)
    file.write_text(mutant.source)
    Path(importlib.util.cache_from_source(str(file))).unlink(missing_ok=True)
    # Limiting CPU time keeps a busy machine from killing mutants.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (int(3 * seconds) + 20, int(3 * seconds) + 25))
    return run_tests(sorted({test.split("::")[0] for test in tests}), Selection(tests))


def fork(job: Callable[[], int], tree: Path, log: Path) -> int:
    """Start the job in a child process that imports sdlearn and the tests from the tree."""
    if child := os.fork():
        return child
    code = pytest.ExitCode.INTERNAL_ERROR
    try:
        output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        os.dup2(output, 1)
        os.dup2(output, 2)
        os.chdir(tree)
        sys.path.insert(0, str(tree))
        os.environ["PYTHONPATH"] = str(tree)
        code = job()
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(code)


def verdict(status: int, log: Path) -> str:
    code = os.waitstatus_to_exitcode(status)
    if code in (pytest.ExitCode.INTERNAL_ERROR, pytest.ExitCode.NO_TESTS_COLLECTED):
        raise RuntimeError(f"The harness failed: see {log}")
    return {0: "survived", -signal.SIGXCPU: "timed out"}.get(code, "killed")


def outcomes(
    mutants: dict[int, Mutant], reach: dict, tree: Path, folder: Path, jobs: int
) -> Iterator[dict]:
    waiting, running = list(mutants), {}
    while waiting or running:
        while waiting and len(running) < jobs:
            number = waiting.pop(0)
            tests = own_tests(mutants[number], reach, tree)
            if not tests:
                yield {"number": number, "outcome": "not reached", "seconds": 0.0}
                continue
            copy = shutil.copytree(tree, tree.with_name(str(number)))
            job = partial(challenge, mutants[number], tests, sum(map(reach["seconds"].get, tests)))
            running[fork(job, copy, folder / f"{number}.log")] = number
        if running:
            child, status, usage = os.wait3(0)
            number = running.pop(child)
            shutil.rmtree(tree.with_name(str(number)))
            outcome = verdict(status, folder / f"{number}.log")
            yield {"number": number, "outcome": outcome, "seconds": usage.ru_utime + usage.ru_stime}


def copy_checkout(tree: Path) -> str:
    """Returns a digest of the code, so that outcomes are never reused for other code."""
    for name in ("sdlearn", "tests"):
        shutil.copytree(ROOT / name, tree / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tree)
    code = b"".join(file.read_bytes() for file in sorted(tree.rglob("*.py")))
    return hashlib.sha256(code).hexdigest()[:12]


def main(tree: Path, seed: int, count: int, jobs: int) -> None:
    folder = ROOT / "benchmarks/.runs/mutation" / copy_checkout(tree) / f"seed_{seed}_of_{count}"
    folder.mkdir(parents=True, exist_ok=True)
    mutants = draw(tree, count, random.Random(seed))
    for name in HEAVY.split():
        importlib.import_module(name)
    reached, saved = folder.with_name("reach.json"), folder / "outcomes.jsonl"
    if not reached.exists():
        log = folder.with_name("unmutated.log")
        if os.waitpid(fork(partial(record, reached), tree, log), 0)[1]:
            raise SystemExit(f"The unmutated code fails: see {log}")
    reach = json.loads(reached.read_text())
    compileall.compile_dir(tree / "sdlearn", quiet=1)

    saved.touch()
    rows = [json.loads(line) for line in saved.read_text().splitlines()]
    done = {row["number"] for row in rows}
    left = {number: mutant for number, mutant in enumerate(mutants) if number not in done}
    for row in outcomes(left, reach, tree, folder, jobs):
        mutant = mutants[row["number"]]
        row |= {"package": mutant.package, "place": f"{mutant.path}:{mutant.line}"}
        rows.append(row | {"diff": mutant.diff})
        with saved.open("a") as file:
            print(json.dumps(rows[-1]), file=file)
        print(f"{len(rows)} of {count}", end="\r", file=sys.stderr)

    table = pd.DataFrame(rows).sort_values("place")
    caught = table.outcome.isin(["killed", "timed out"])
    for row in table[~caught].itertuples():
        print(f"{row.place} (mutant {row.number}) {row.outcome}\n{row.diff}")
    print(pd.crosstab(table.package, table.outcome, margins=True))
    print(f"{caught.mean():.0%} caught, in {table.seconds.sum() / 60:.1f} minutes of CPU")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for option, default in {"seed": 0, "count": 150, "jobs": 1}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch).resolve() / "tree", **vars(parser.parse_args()))
