"""Tests of whether a binary policy affects later outcomes (Angrist and Kuersteiner 2004)."""

from unifinf.models.causality.granger import GrangerTest
from unifinf.models.causality.model import PolicyCausality, causality
from unifinf.models.causality.results import CausalityResults

__all__ = ["CausalityResults", "GrangerTest", "PolicyCausality", "causality"]
