"""The built-in trials, and the one that is downloaded."""

from __future__ import annotations

import hashlib
import os
from importlib.resources import files
from pathlib import Path

import pandas as pd

ACTG175_URL = "https://raw.githubusercontent.com/cran/speff2trial/1.0.5/data/ACTG175.txt"
ACTG175_SHA256 = "7b52e6b3701a1f24090ef0388f1c148d5286450f97276d9c8fbe611ce0c76779"
_ACTG175_FILE = "ACTG175.txt"


def load_opt() -> pd.DataFrame:
    """The Obstetrics and Periodontal Therapy trial: 823 pregnant women, two arms.

    Women with periodontal disease were randomised to scaling and root planing during pregnancy,
    or to the same treatment after delivery. It needs no network.

    Returns
    -------
    DataFrame
        ====================== ==========================================================
        ``arm``                "control" or "treatment"
        ``pd_reduction``       fall in mean pocket depth by visit 5, mm; 164 are missing
        ``pd_baseline``        mean pocket depth at baseline, mm
        ``bleeding``           sites that bled on probing at baseline, %
        ``attachment_loss``    mean clinical attachment level at baseline, mm
        ``diseased_teeth``     teeth that met the trial's criteria for disease
        ``clinic``             "KY", "MN", "MS" or "NY"
        ``age``, ``bmi``       at baseline
        ``education``          three levels
        ``black``              1 or 0, self-identified
        ``public_assistance``  1 if a public agency paid for the delivery
        ``smoker``             1 or 0
        ``previous_pregnancy`` 1 or 0
        ``birthweight``        an outcome, g
        ``preterm``            an outcome: 1 if the pregnancy ended before 37 weeks
        ====================== ==========================================================

    Notes
    -----
    The trial is Michalowicz et al. (2006), N Engl J Med 355:1885-1894. The data are by Meredith
    Hyun, James S. Hodges and Ann M. Brearley (TSHS Resources Portal, 2019), from the R package
    medicaldata under the MIT licence.

    Examples
    --------
    >>> import sdlearn
    >>> sdlearn.datasets.load_opt().shape
    (823, 16)
    """
    with files(__package__).joinpath("opt.csv").open("rb") as file:
        trial = pd.read_csv(file)
    schooling = ["under 8 years", "8 to 12 years", "over 12 years"]
    trial["education"] = pd.Categorical(trial["education"], schooling, ordered=True)
    return trial


def load_indomethacin() -> pd.DataFrame:
    """A trial of indomethacin against pancreatitis: 602 patients, two arms, a 0/1 outcome.

    Patients having endoscopic retrograde cholangiopancreatography (ERCP) were randomised to
    100 mg of rectal indomethacin or to placebo. Fewer events are better, so fit with
    ``maximize=False``. It needs no network.

    Returns
    -------
    DataFrame
        ========================== ======================================================
        ``arm``                    "placebo" (the reference) or "indomethacin"
        ``pancreatitis``           the outcome: 1 for pancreatitis after the procedure
        ``age``                    years
        ``sex``                    "female" or "male"
        ``risk``                   the trial's risk score, 1 to 5.5
        ``site``                   four centres, one of them with only 3 patients
        ``sphincter_dysfunction``  1 for dysfunction of the sphincter of Oddi
        ``previous_pancreatitis``  1 for pancreatitis after an earlier ERCP
        ``recurrent_pancreatitis`` 1 or 0
        ``difficult_cannulation``  1 or 0
        ``pancreatic_stent``       1 if a stent was placed in the pancreatic duct
        ``trainee``                1 if a trainee took part in the procedure
        ========================== ======================================================

    Notes
    -----
    The trial and its data are by Elmunzer, Higgins and colleagues (2012), N Engl J Med
    366:1414-1422. They come from ``indo_rct`` in the R package medicaldata, under the MIT licence.

    Examples
    --------
    >>> import sdlearn
    >>> trial = sdlearn.datasets.load_indomethacin()
    >>> trial.groupby("arm", observed=True).pancreatitis.sum().to_dict()
    {'placebo': 52, 'indomethacin': 27}
    """
    with files(__package__).joinpath("indomethacin.csv").open("rb") as file:
        trial = pd.read_csv(file)
    trial["arm"] = pd.Categorical(trial["arm"], ["placebo", "indomethacin"])
    return trial


def fetch_actg175() -> pd.DataFrame:
    """The AIDS Clinical Trials Group study 175: 2,139 patients, four arms.

    ``ACTG175.txt`` is looked for in the folder that the environment variable ``SDLEARN_DATA``
    names. If it is not there it is downloaded once, to the user's cache.

    Returns
    -------
    DataFrame
        The source's columns, with ``cd4_change`` (``cd420 - cd40``) and ``arm``: "Z"
        (zidovudine), "ZD" (with didanosine), "ZZ" (with zalcitabine) or "D" (didanosine).

    Raises
    ------
    OSError
        If there is no copy and no network, or the copy is not the expected file.

    Notes
    -----
    The trial is Hammer et al. (1996), N Engl J Med 335:1081-1090. The data are from the R package
    speff2trial 1.0.5, under the GPL-2, which is why they do not ship with sdlearn.
    """
    trial = pd.read_csv(_actg175_path(), sep=r"\s+")
    trial["cd4_change"] = trial["cd420"] - trial["cd40"]
    trial["arm"] = pd.Categorical.from_codes(trial["arms"], ["Z", "ZD", "ZZ", "D"])
    return trial


def _actg175_path() -> Path:
    folder = os.environ.get("SDLEARN_DATA")
    if folder and (local := Path(folder, _ACTG175_FILE).expanduser()).is_file():
        if hashlib.sha256(local.read_bytes()).hexdigest() != ACTG175_SHA256:
            raise OSError(
                f"{local} is not the expected file: its checksum differs. Replace it with a "
                f"copy of {ACTG175_URL}"
            )
        return local
    import pooch

    try:
        cache = pooch.os_cache("sdlearn")
        return Path(pooch.retrieve(ACTG175_URL, f"sha256:{ACTG175_SHA256}", _ACTG175_FILE, cache))
    except (OSError, ValueError) as error:
        cause = "its checksum differs" if "SHA256" in str(error) else type(error).__name__
        raise OSError(
            f"{_ACTG175_FILE} could not be downloaded ({cause}). Get a copy of {ACTG175_URL} and "
            "set the environment variable SDLEARN_DATA to the folder that holds it."
        ) from None
