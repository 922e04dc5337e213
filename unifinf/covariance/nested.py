"""Absorbed effects that lie within clusters, which fixest and reghdfe do not count as parameters."""

from unifinf.estimators.estimate import Estimate, FittedBlock
from unifinf.rows.effects import Effects


def nested_parameters(estimate: Estimate) -> int:
    """How many parameters those effects add to the others, and to the intercept."""
    return int(estimate.blocks.sum(_in_block))


def _in_block(block: FittedBlock) -> int:
    if (effects := block.design.effects) is None:
        return 0
    nested = {effect for clusters in block.rows.clusters for effect in effects.within(clusters)}
    others = [codes for effect, codes in enumerate(effects.codes) if effect not in nested]
    return effects.rank - (Effects(others, None).rank if others else 1) if nested else 0
