"""Names that statsmodels users reach for, and that these results lack on purpose."""

from __future__ import annotations


def unsupported(name: str, advice: str) -> property:
    """An attribute that ``hasattr`` denies, and whose error says what to use instead."""

    def absent(self: object) -> None:
        raise AttributeError(f"{type(self).__name__} has no {name!r}. {advice}")

    return property(absent)


NO_LIKELIHOOD = "There is no likelihood. To choose between rules, use sdlearn.compare."
MODEL_PREDICT = unsupported(
    "predict", "Predictions come from the results: model.fit().predict(data) gives the effects."
)
