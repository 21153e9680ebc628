"""The classes of results, for documentation and type hints. Users do not build them."""

from sdlearn.results.bands import PredictionResults
from sdlearn.results.benefit import BenefitResults
from sdlearn.results.contrast import ContrastResults
from sdlearn.results.effects import AverageEffectResults
from sdlearn.results.kernel import KernelResults
from sdlearn.results.meta import MetaAnalysisResults
from sdlearn.results.meta_tables import MetaTableResults
from sdlearn.results.nuisance import NuisanceModel
from sdlearn.results.observational import BalanceResults, SensitivityResults
from sdlearn.results.penalised import PostSelectionResults, RegularizedResults
from sdlearn.results.policy import PolicyResults
from sdlearn.results.pooled import PooledResults
from sdlearn.results.programmes import TrialFits
from sdlearn.results.rule_summary import RuleSummary
from sdlearn.results.sample_size import SampleSizeResults
from sdlearn.results.screening import ScreeningResults
from sdlearn.results.subgroups import SubgroupResults
from sdlearn.results.tipping import TippingPointResults
from sdlearn.results.unpenalised import SDLearningResults
from sdlearn.results.validation import ValidationResults
from sdlearn.results.value import ComparisonResults, ValueResults

__all__ = [
    "AverageEffectResults",
    "BalanceResults",
    "BenefitResults",
    "ComparisonResults",
    "ContrastResults",
    "KernelResults",
    "MetaAnalysisResults",
    "MetaTableResults",
    "NuisanceModel",
    "PolicyResults",
    "PooledResults",
    "PostSelectionResults",
    "PredictionResults",
    "RegularizedResults",
    "RuleSummary",
    "SDLearningResults",
    "SampleSizeResults",
    "ScreeningResults",
    "SensitivityResults",
    "SubgroupResults",
    "TippingPointResults",
    "TrialFits",
    "ValidationResults",
    "ValueResults",
]
