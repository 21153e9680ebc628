"""Each model's ``from_formula``, named as in ``statsmodels.formula.api``."""

from sdlearn.model import DLearning, RDLearning, SDLearning

__all__ = ["dlearning", "rdlearning", "sdlearning"]

sdlearning = SDLearning.from_formula
dlearning = DLearning.from_formula
rdlearning = RDLearning.from_formula
