"""Code that saved formulas name. Committed files hold digests of `tens`, so it must not change."""

from collections import namedtuple

Cuts = namedtuple("Cuts", "low high")
TEN = 10


def tens(values):
    return values / TEN
