"""The tables of the page on non-linear rules."""

from __future__ import annotations

import pandas as pd

from docs.layouts.cells import fixed, measured, read


def tables() -> dict[str, pd.DataFrame]:
    designs, speed, level, real, size = (
        read(f"kernel{name}") for name in ("", "_speed", "_level", "_real", "_size")
    )
    nulls = level.merge(real.rename(columns={"outcome": "design"}), "left", "design")
    columns = {
        "kernel": {
            "Design": designs.design,
            "Error": measured(designs, "error"),
            "Forest": measured(designs, "forest_error"),
            "Tuned forest": measured(designs, "tuned_error"),
            "/ better forest": fixed(designs.over_forest, 2),
            "/ linear rule": measured(designs, "over_linear", 2),
            "Bands cover": measured(designs, "coverage"),
            "Test rejects": fixed(designs.rejects, 2),
            "Time": fixed(designs.design.map(speed.set_index("design").over_forest), 2),
        },
        "kernel_nulls": {
            "Data": nulls.design,
            "Test rejects": fixed(nulls.rejects, 3),
            "Bands cover": measured(nulls, "coverage"),
            "Error / linear rule": measured(nulls, "over_linear", 2),
        },
        "kernel_size": {
            "Rows": size.rows.map("{:,}".format),
            "CPU seconds": fixed(size.seconds, 0),
            "Peak memory, MB": fixed(size.megabytes, 0),
            "Error": fixed(size.error, 4),
        },
    }
    return {name: pd.DataFrame(one) for name, one in columns.items()}
