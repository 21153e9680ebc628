"""Write one file of each kind in the current format: ``python -m tests.storage.fixtures``.

``--replace`` writes them again. The files of a release are never replaced: every later version
must load them.
"""

import hashlib
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
from sklearn.linear_model import Ridge

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.storage.format import FORMAT
from tests.storage.helpers import tens
from tests.trials import make_trial, quick_model

SAVED = Path(__file__).with_name("saved")
RELEASED = {"format_1": "80cfd2b3f4a09a42", "format_2": "8e8ac29f6df4acef"}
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
        "sensitivity": plain.sensitivity(),
        "tipping_point": incomplete.fit().tipping_point([-1, 0]),
    }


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


if __name__ == "__main__":
    folder = SAVED / f"format_{FORMAT}"
    if folder.name in RELEASED:
        sys.exit(f"{folder.name} is released, and its files are frozen.")
    if "--replace" in sys.argv:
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
