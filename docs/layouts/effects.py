"""The table of the page on average and subgroup effects."""

from __future__ import annotations

import pandas as pd

from docs.layouts.cells import fixed, read


def tables() -> dict[str, pd.DataFrame]:
    table = pd.concat([read("effects_default"), read("effects_others")], ignore_index=True)
    columns = {
        "Design": table.design,
        "Runs": table.runs,
        "Average covers": fixed(table.average, 3),
        "Levels cover": fixed(table.level_least, 3) + " to " + fixed(table.level_most, 3),
        "Together": fixed(table.joint, 3),
        "Interaction rejects": fixed(table.interaction_rejects, 3),
    }
    return {"effects": pd.DataFrame(columns)}
