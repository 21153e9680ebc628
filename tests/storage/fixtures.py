"""Write one file of each kind in the current format: ``python -m tests.storage.fixtures``.

``--replace`` writes them again. The files of a release are never replaced: every later version
must load them.

A release that adds kinds but keeps the format gets a folder of its own. With an export of that
commit as the working directory and ``PYTHONPATH``, run this file with ``--release <commit>``.
"""

import hashlib
import json
import pickle
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.storage.format import FORMAT
from tests.storage.helpers import tens
from tests.trials import make_trial, quick_model

SAVED = Path(__file__).with_name("saved")
RELEASED = {
    "format_1": "80cfd2b3f4a09a42",
    "format_2": "8e8ac29f6df4acef",
    "format_2_dcf254d": "b0098a7802950cea",
}
FORMULA = (
    "y ~ center(x1) + bs(x2, df=3, lower_bound=-LIMIT, upper_bound=LIMIT) + C(sex) + np.log(x3 + 2)"
)
LIMIT = 1.5
N_ROWS = 97
NEW = {"x1": [-0.9, 0.8], "x2": [0.1, -0.4], "x3": [0.0, 0.5], "sex": ["m", "f"]}


def checksum_of(folder):
    contents = b"".join(path.read_bytes() for path in sorted(folder.iterdir()))
    return hashlib.sha256(contents).hexdigest()[:16]


def every_kind():
    trial = make_trial(N_ROWS, "abc")
    model = quick_model(trial, FORMULA, main_effect=Ridge(), cv=3, repeats=1)
    clustered = sdf.dlearning("y ~ tens(x1)", trial, "arm", groups="site", eval_env={"tens": tens})
    incomplete = sdf.dlearning(
        "y ~ x1", trial.assign(y=trial.y.mask(trial.site < 4)), "arm", dropout="auto"
    )
    plain, lasso = model.fit(), model.fit_regularized(group=False)
    trials = sdf.dlearning("y ~ x1", trial, "arm").fit_by(trial.site % 3)
    return {
        "plain": plain,
        "adaptive": plain.adaptive,
        "contrast": plain.contrast("c", "b"),
        "clustered": clustered.fit(cov_type="CR2"),
        "penalised": lasso,
        "kernel": model.fit_kernel(n_landmarks=10),
        **{method: lasso.post_selection(method) for method in ("debiased", "selective", "split")},
        "value": lasso.value(),
        "comparison": sdlearn.compare({"lasso": lasso, "c": "c"}),
        "validation": lasso.validate(arm="c"),
        "average_effect": plain.average_effect(),
        "subgroup_effects": plain.subgroup_effects("x1"),
        "shrunken": plain.subgroup_effects(["x1", "x2"], shrink=True),
        "risk_groups": plain.risk_groups(2),
        "screening": plain.screen_modifiers(),
        "policy": plain.policy(threshold=0.1, depth=2),
        "benefit": plain.who_benefits(arm="c"),
        "balance": plain.balance(),
        "sample_size": plain.sample_size("center(x1)", effect=0.5),
        "sensitivity": plain.sensitivity(),
        "tipping_point": incomplete.fit().tipping_point([-1, 0]),
        "meta_analysis": sdlearn.meta_analysis(trials),
        "meta_table": sdlearn.meta_analysis(trials).across_trials(),
    }


def kinds_of_dcf254d():
    """The analyses and designs that this release added to format 2."""
    trial = make_trial(N_ROWS, "abc")
    trial = trial.assign(
        weight=1 + trial.site % 3,
        gappy=trial.y.mask((trial.site < 9) & (trial.arm != "a") | (trial.site < 3)),
        days=(trial.y + 4).round(1),
        cause=np.where(trial.site < 8, 0, np.where(trial.site < 15, 2, 1)),
    )

    def fit(outcome="y", data=trial, **options):
        return quick_model(data, f"{outcome} ~ x1 + x2", cv=3, repeats=1, **options).fit()

    plain, observational = fit(controls="~ sex"), fit(propensity="~ x2")
    incomplete = fit("gappy", dropout="~ x2", auxiliary="~ x3")
    competing = fit("days", status="cause", event=1, competing=2, horizon=7, censoring="~ 1")
    pooled = sdlearn.pool(
        [plain, fit(data=trial.assign(x2=trial.x2 + trial.x3 / 9), controls="~ sex")]
    )
    return {
        "tipping_point": incomplete.tipping_point([-2, -1, 0]),
        "balance": observational.balance(),
        "sensitivity": observational.sensitivity(),
        "overlap": observational.average_effect(target="overlap"),
        "screening": plain.screen_modifiers(),
        "benefit": plain.who_benefits(arm="c"),
        "policy_tree": plain.policy(threshold=0.1, depth=2),
        "policy_budget": plain.policy(budget=0.3),
        "shrunken": plain.subgroup_effects(["x1", "sex"], shrink=True),
        "risk_groups": plain.risk_groups(2),
        "rule_summary": plain.rule_summary(),
        "ancova_margin": plain.average_effect(method="ancova", margin=0.5, adjust="holm"),
        "pooled": pooled,
        "pooled_average": pooled.average_effect(),
        "strata": fit(strata="sex"),
        "dropout": incomplete,
        "sample_weight": fit(sample_weight="weight"),
        "competing": competing,
        "competing_without_rows": competing,
        "benefit_without_rows": plain.who_benefits(arm="c"),
        "policy_without_rows": plain.policy(threshold=0.1, depth=2),
    }


def tables(results, has_rows=True):
    """All that is tabulated, labels too, as ``{table: {column: values}}``."""
    is_verdicts = hasattr(results, "shares") and hasattr(results, "pvalue")
    getters = {
        "summary_frame": lambda: results.summary_frame(),
        "arm_means": lambda: results.arm_means(),
        "average_effect": lambda: results.average_effect().summary_frame(),
        "recommend": lambda: results.recommend(NEW),
        "rule_summary": lambda: results.rule_summary().shares,
        "shares": lambda: results.shares,
        "pvalue": lambda: [results.pvalue],
        "yardsticks": lambda: results.yardsticks,
        "effective_sample_size": lambda: results.effective_sample_size,
        "missing_information": lambda: results.missing_information,
    }
    if not has_rows and (is_verdicts or hasattr(results, "params")):
        del getters["summary_frame" if is_verdicts else "rule_summary"]
    frames = {
        name: pd.DataFrame(get()).reset_index()
        for name, get in getters.items()
        if hasattr(results, name)
    }
    return {
        name: {
            str(label): (one if one.dtype.kind in "fiu" else one.map(str)).tolist()
            for label, one in frame.items()
        }
        for name, frame in frames.items()
    }


def printed(results, style):
    """The figures in a summary, whatever the words around them."""
    text = str(results.summary(style=style, digits=3))
    return sorted(set(map(float, re.findall(r"-?\d+\.(?:\d{3}\b|\d+(?=%))", text))))


def figures(results):
    """The numbers that a saved file must keep giving."""
    if hasattr(results, "shares") and hasattr(results, "pvalue"):  # verdicts are patients' rows
        return {"shares": results.shares.tolist()}
    getters = {
        "params": lambda: results.params,
        "conf_int": lambda: results.conf_int(),
        "predict": lambda: results.predict(NEW),
        "summary_frame": lambda: results.summary_frame().select_dtypes("number").fillna(0),
        "calibration": lambda: results.calibration,
    }
    return {
        name: np.asarray(get(), dtype=float).tolist()
        for name, get in getters.items()
        if hasattr(results, name)
    }


def write_release(commit):
    assert Path(sdlearn.__file__).parent.parent == Path.cwd() != SAVED.parents[2]
    folder, expected = SAVED / f"format_{FORMAT}_{commit}", {}
    folder.mkdir()
    for name, results in globals()[f"kinds_of_{commit}"]().items():
        has_rows = not name.endswith("without_rows")
        results.save(folder / f"{name}.sdl", remove_data=not has_rows)
        expected[name] = {
            "figures": figures(results),
            "tables": tables(results, has_rows),
            "printed": {style: printed(results, style) for style in ("full", "journal")},
        }
    (folder / "expected.json").write_text(json.dumps(expected))


def write_format(replace):
    folder = SAVED / f"format_{FORMAT}"
    if folder.name in RELEASED:
        sys.exit(f"{folder.name} is released, and its files are frozen.")
    if replace:
        shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    made = every_kind()
    for name, results in made.items():
        results.save(folder / f"{name}.sdl")
    made["without_rows"] = made["plain"]
    made["plain"].save(folder / "without_rows.sdl", remove_data=True)
    (folder / "plain.pickle").write_bytes(pickle.dumps(made["plain"]))
    expected = {name: figures(results) for name, results in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    if "--release" in sys.argv:
        write_release(sys.argv[-1])
    else:
        write_format("--replace" in sys.argv)
