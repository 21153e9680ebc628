"""The tables of the page on times to an event."""

from __future__ import annotations

import pandas as pd

from docs.layouts.cells import fixed, measured, once, read, with_error, with_worst


def tables() -> dict[str, pd.DataFrame]:
    designs, wrong, speed = (read(f"survival{name}") for name in ("", "_robustness", "_speed"))
    columns = {
        "survival": {
            "Design": once(designs.design),
            "Estimand": designs.estimand,
            "Censored": fixed(100 * designs.censored, 0) + "%",
            "U₀⁻¹": with_worst(designs, "covers"),
            "Sandwich": with_worst(designs, "sandwich"),
            "Error / least squares": measured(designs, "over_ols", 2),
            "Error / pseudo-values": measured(designs, "over_pseudo", 2),
            "False heterogeneity": fixed(designs.false_heterogeneity, 3),
        },
        "survival_robustness": {
            "Estimand": once(wrong.estimand),
            "Models": wrong.models,
            r"Bias of mean R\*": measured(wrong, "bias_of_mean", 4),
            "Largest bias of six coefficients": with_error(wrong.largest_bias, wrong.bias_se, 3),
        },
        "survival_speed": {
            "Rows": speed.n.map("{:,}".format),
            "Runs": speed.runs,
            "CPU seconds": fixed(speed.seconds, 1),
            "Times the uncensored fit": fixed(speed.ratio, 1),
            "Peak memory, GB": fixed(speed.peak_gb, 2),
        },
    }
    return {name: pd.DataFrame(one) for name, one in columns.items()}
