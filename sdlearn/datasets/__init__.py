"""Three real trials."""

from sdlearn.datasets._trials import fetch_actg175, load_indomethacin, load_opt

__all__ = ["fetch_actg175", "load_indomethacin", "load_opt"]
