"""The classes of results, for documentation and type hints. Users do not build them."""

from sdlearn.results.contrast import ContrastResults
from sdlearn.results.parts import NuisanceModel, PredictionResults
from sdlearn.results.penalised import PostSelectionResults, RegularizedResults
from sdlearn.results.plain import SDLearningResults
from sdlearn.results.validation import ValidationResults
from sdlearn.results.value import ComparisonResults, ValueResults

__all__ = [
    "ComparisonResults",
    "ContrastResults",
    "NuisanceModel",
    "PostSelectionResults",
    "PredictionResults",
    "RegularizedResults",
    "SDLearningResults",
    "ValidationResults",
    "ValueResults",
]
