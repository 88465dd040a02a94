"""The group test: every contrast of a design, on every family of measures."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids._options import N_PERMUTATIONS
from rsdcm_bids.analysis.group._asymmetry import ASYMMETRY_DOUBT, false_asymmetry
from rsdcm_bids.analysis.group._design import Design
from rsdcm_bids.analysis.group._edges import fit_edges
from rsdcm_bids.analysis.group._families import EDGE, find_families
from rsdcm_bids.analysis.group._quality import bias_allowance
from rsdcm_bids.analysis.group._results import GroupResult
from rsdcm_bids.analysis.group._strata import Stratum

MIN_PERMUTATIONS = 19
"""With fewer, no p can reach 0.05."""


def check_permutations(n_permutations: int, name: str) -> None:
    if n_permutations < MIN_PERMUTATIONS:
        raise InputError(
            f"{name} is {n_permutations}, but p cannot reach 0.05 with fewer than "
            f"{MIN_PERMUTATIONS}. The default is {N_PERMUTATIONS}."
        )


def run_tests(
    design: Design,
    estimates: np.ndarray,
    variances: np.ndarray | None,
    regions: Sequence[str],
    networks: Sequence[str] | None = None,
    *,
    precision: np.ndarray | None = None,
    gap: np.ndarray | None = None,
    asymmetry_doubt: float = ASYMMETRY_DOUBT,
    n_permutations: int = N_PERMUTATIONS,
    random_state: int = 0,
    progress: Callable[[str, float], None] | None = None,
) -> GroupResult:
    """Test `estimates` [row of the design, edge].

    Log `precision` [row] turns on the allowance for scan quality. Refits, and they alone, have
    a `gap` [edge]: by how much their mean exceeds the single fits'. `progress` is told what is
    being tested, and the share of it that is done.
    """
    layouts, values = {}, {}
    # By stratum, [column, edge]. The edges are the first family.
    on_edges = [np.zeros((design.model(own).shape[1], len(regions) ** 2)) for own in (False, True)]
    for family in find_families(estimates, variances, regions, networks):
        name = family.layout.name
        layouts[name] = family.layout
        for within in (False, True):
            contrasts = [contrast for contrast in design.contrasts if contrast.within == within]
            if not contrasts:
                continue
            model, stratum = design.model(within), Stratum(design.person, within)
            task = f"{name} tests {'within' if within else 'between'} people"
            doubts = false_asymmetry(
                on_edges[within], family.layout, asymmetry_doubt, None if within else gap
            )
            allowance = None
            if precision is not None:
                allowance = bias_allowance(model, precision, stratum, refitted=gap is not None)
            result = fit_edges(
                family.estimates,
                family.variances,
                model,
                contrasts=[contrast.columns for contrast in contrasts],
                stratum=stratum,
                allowance=allowance,
                doubts=doubts,
                tested=family.tested,
                n_permutations=n_permutations,
                random_state=random_state,
                progress=partial(progress, task) if progress else None,
            )
            for k, contrast in enumerate(contrasts):
                if name == EDGE and not contrast.joint:
                    on_edges[within][contrast.columns[0]] = result.effect[k]
                values[contrast.label, name] = {
                    "effect": result.effect[k],
                    "se": result.standard_error[k],
                    "dof": result.dof[k],
                    "z": result.z[k],
                    "pfwe": result.p_fwe[k],
                    "pfdr": result.p_fdr[k],
                    "n": result.n_people,
                }
    return GroupResult(design, layouts, values)
