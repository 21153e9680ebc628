import ast
import graphlib
import io
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sdlearn
from sdlearn import runtime
from sdlearn.results import api
from tests.public_surface import public_objects, surface
from tests.trials import quick_model

LAYERS = [
    "exceptions",
    "options",
    "facts",
    "model_options",
    "runtime",
    "data",
    "nuisance",
    "outcomes",
    "estimation",
    "inference",
    "evaluation",
    "report",
    "analysis",
    "storage",
    "results",
    "model",
    "formula",
    "datasets",
    "simulation",
]


def test_public_names_and_signatures_are_pinned():
    """A line may be added, or gain optional arguments. Any other change breaks users' programs."""
    assert (
        list(surface()) == Path(__file__).with_name("public_surface.txt").read_text().splitlines()
    )


def parameters(line):
    """A line's name, its positional parameters in order, and the set of its keyword-only ones."""
    name, _, signature = line.partition("(")
    arguments = ast.parse(f"def f({signature or ')'}: pass").body[0].args
    required = [None] * (len(arguments.args) - len(arguments.defaults))

    def described(names, defaults):
        pairs = zip(names, defaults, strict=True)
        return [(one.arg, default and ast.unparse(default)) for one, default in pairs]

    keywords = set(described(arguments.kwonlyargs, arguments.kw_defaults))
    return name, described(arguments.args, required + arguments.defaults), keywords


def test_every_released_call_is_still_valid():
    today = {name: rest for name, *rest in map(parameters, surface())}
    for line in Path(__file__).with_name("released_surface.txt").read_text().splitlines():
        name, positional, keywords = parameters(line)
        now_positional, now_keywords = today[name]
        assert now_positional[: len(positional)] == positional, name
        assert keywords <= now_keywords | set(now_positional), name
        added = (set(now_positional) | now_keywords) - set(positional) - keywords
        assert all(default is not None for _, default in added), name


def test_every_public_name_has_a_docstring():
    assert [name for name, value in public_objects() if not value.__doc__] == []


def test_imports_point_one_way():
    root = Path(sdlearn.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sdlearn."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path
            if isinstance(node, ast.Import) and "patsy" in node.names[0].name:
                assert layer == "data", path


def modules():
    root = Path(sdlearn.__file__).parent
    for path in root.rglob("*.py"):
        yield path.relative_to(root), ast.parse(path.read_text(encoding="utf-8"))


def breaches(is_breach, allowed=lambda path: False):
    return [
        f"{path}:{node.lineno}"
        for path, tree in modules()
        for node in ast.walk(tree)
        if not allowed(path) and is_breach(node)
    ]


def is_call_of(node, name):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name


def test_the_folders_of_data_import_one_way():
    folders = ["columns", "formulas", "samples"]
    for path, tree in modules():
        for node in ast.walk(tree) if path.parts[0] == "data" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sdlearn.data."):
                assert folders.index(node.module.split(".")[2]) <= folders.index(path.parts[1]), (
                    path
                )


def test_only_outcomes_ask_what_kind_an_outcome_is():
    kinds = {
        node.name
        for path, tree in modules()
        for node in tree.body
        if path.parts[0] == "outcomes" and isinstance(node, ast.ClassDef)
    }

    def asks(node):
        names = ast.walk(node.args[1]) if is_call_of(node, "isinstance") else ()
        return bool(kinds & {getattr(one, "id", None) for one in names})

    assert {"Survival", "RatioScale"} <= kinds
    assert breaches(asks, lambda path: path.parts[0] == "outcomes") == []


def test_no_object_reads_anothers_private_attributes():
    def pries(node):
        private = isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
        return bool(private) and ast.unparse(node.value) not in ("self", "cls", "super()", "sys")

    # These build, save and unwrap the objects that they read.
    doors = {
        "model.py",
        "results/saving.py",
        "simulation/splits.py",
        "inference/last_regression.py",
        "data/formulas/transforms.py",  # patsy has no public door to a spline's knots
        "report/word.py",  # nor has python-docx to a table's borders
    }
    assert breaches(pries, lambda path: path.as_posix() in doors) == []


def test_results_do_no_linear_algebra_and_fill_no_caches():
    def computes(node):
        algebra = isinstance(node, ast.Attribute) and node.attr in ("linalg", "einsum")
        return algebra or is_call_of(node, "vars")

    assert (
        breaches(computes, lambda path: path.parts[0] != "results" or path.stem == "saving") == []
    )


def test_results_are_a_short_line_of_classes():
    def depth(cls):
        return 1 + max(
            (depth(one) for one in cls.__bases__ if "sdlearn" in one.__module__), default=0
        )

    assert max(depth(getattr(api, name)) for name in api.__all__) <= 6


def test_results_and_reports_call_nothing_that_estimates():
    """They take records from the layers that do, and only `analysis` calls their functions."""
    estimating = ("nuisance", "outcomes", "estimation", "inference", "evaluation")
    only_arithmetic = {"rounded"}

    def imports_a_function(node):
        if not isinstance(node, ast.ImportFrom) or node.module.split(".")[1:2] not in [
            [one] for one in estimating
        ]:
            return False
        return any(one.name[0].islower() and one.name not in only_arithmetic for one in node.names)

    assert breaches(imports_a_function, lambda path: path.parts[0] != "analysis") != []
    assert (
        breaches(imports_a_function, lambda path: path.parts[0] not in ("results", "report")) == []
    )


def test_weights_clusters_and_strata_travel_only_in_the_design():
    def may_be_forgotten(node):
        named = isinstance(node, ast.arg) and node.arg in (
            "groups",
            "clusters",
            "strata",
            "sample_weight",
        )
        return named and "None" in ast.unparse(node.annotation)

    # That sums over whatever it is given: its callers hold the design.
    assert breaches(may_be_forgotten, lambda path: path.name == "least_squares.py") == []


def test_no_file_passes_500_lines():
    root = Path(sdlearn.__file__).parent
    assert [
        one.name for one in root.rglob("*.py") if one.read_text("utf-8").count("\n") > 500
    ] == []


def test_no_two_classes_share_a_name():
    names = [n.name for _, tree in modules() for n in tree.body if isinstance(n, ast.ClassDef)]
    assert sorted(names) == sorted(set(names))


def test_no_import_circle_even_inside_a_folder():
    root, imported = Path(sdlearn.__file__).parent, {}
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): path
        for path in root.rglob("*.py")
        if path.name != "__init__.py"
    }
    for name, path in paths.items():
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imported[name] = paths.keys() & {
            module
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for module in (node.module, *(f"{node.module}.{one.name}" for one in node.names))
        }
    order = list(graphlib.TopologicalSorter(imported).static_order())
    assert order.index("sdlearn.estimation.fit") < order.index("sdlearn.model")


def test_heavy_libraries_are_imported_only_when_used():
    heavy = {"sklearn", "xgboost", "matplotlib", "pooch", "tqdm"}
    script = f"import sys, sdlearn; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_and_not_in_a_log(trial, terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(runtime, "_QUIET_SECONDS", 0)
    quick_model(trial).fit()
    assert ("Fitting" in stream.getvalue()) == terminal


def test_learners_run_on_one_native_thread(trial):
    from sklearn.linear_model import Ridge
    from threadpoolctl import threadpool_info, threadpool_limits

    seen = set()

    class Watcher(Ridge):
        def fit(self, features, target):
            seen.update(
                pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
            )
            return super().fit(features, target)

    with threadpool_limits(2):
        quick_model(trial, main_effect=Watcher(), n_jobs=2).fit()
    assert seen == {1}
