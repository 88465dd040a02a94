"""The sets of regions that a model is fitted to: a network, Reduced53 or the whole atlas."""

import re
from dataclasses import dataclass

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids.regions._atlas import Atlas, read_packaged_table

WHOLE = "Whole"
REDUCED = "Reduced53"
# With fewer of its parcels, a group would no longer be the same region as in other people.
MIN_COVERED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Subset:
    """Regions that are each one parcel of an atlas, or the mean of several."""

    name: str
    names: tuple[str, ...]
    networks: tuple[str, ...] | None
    centroids: np.ndarray | None
    members: tuple[tuple[int, ...], ...]
    """The positions in the atlas of each region's parcels."""

    def series(self, atlas_series: np.ndarray) -> np.ndarray:
        """The regions' series [time, region]. Wholly missing parcels are left out of a mean."""
        atlas_series = np.asarray(atlas_series, dtype=float)
        has_data = ~np.isnan(atlas_series).all(axis=0)
        series = np.full((len(atlas_series), len(self.members)), np.nan)
        for region, parcels in enumerate(self.members):
            covered = [parcel for parcel in parcels if has_data[parcel]]
            if len(covered) >= MIN_COVERED_SHARE * len(parcels):
                series[:, region] = atlas_series[:, covered].mean(axis=1)
        return series

    def positions(self, covered: np.ndarray) -> np.ndarray | None:
        """The centres of the `covered` regions, by which blur is modelled, if any two are known.

        A mean of parcels has none: they lie scattered, and their centroid says nothing of whom
        they touch.
        """
        if self.centroids is None:
            return None
        single = np.array([len(parcels) == 1 for parcels in self.members])
        centres = np.where(single[:, None], self.centroids, np.nan)[covered]
        return centres if np.isfinite(centres).all(1).sum() > 1 else None

    def structure(self, matrix: np.ndarray) -> np.ndarray:
        """The means of the regions' blocks in a matrix over the whole atlas."""
        rows = np.array([matrix[list(parcels)].mean(axis=0) for parcels in self.members])
        return np.column_stack([rows[:, list(parcels)].mean(axis=1) for parcels in self.members])


def default_subsets(atlas: Atlas) -> tuple[str, ...]:
    """The paper's three subsets for Gordon; all parcels for any other atlas."""
    return ("Visual", "Default", REDUCED) if atlas.is_gordon else (WHOLE,)


def select_subset(atlas: Atlas, name: str) -> Subset:
    """Find a subset by name, whatever its case and punctuation."""
    networks = sorted(set(atlas.networks or ()))
    choices = [*networks, *([REDUCED] if atlas.is_gordon else []), WHOLE]
    matches = [choice for choice in choices if _label(choice).lower() == _label(name).lower()]
    if not matches:
        hint = "" if networks else " For networks, give --atlas-labels a network column."
        raise InputError(
            f"The atlas {atlas.name} has no network {name!r}. "
            f"Choose from: {', '.join(choices)}.{hint}"
        )
    if len(matches) > 1 or not _label(name):
        raise InputError(
            f"File names keep only letters and digits, which do not identify the network "
            f"{' or '.join(map(repr, matches))}. Rename it in the labels table."
        )

    (choice,) = matches
    if choice == REDUCED and atlas.is_gordon:
        groups = read_packaged_table("atlas-Gordon_seg-Reduced53_groups.tsv")["group"]
        regions = {group: np.flatnonzero(groups == group).tolist() for group in groups.unique()}
    else:
        regions = {
            parcel: [i]
            for i, parcel in enumerate(atlas.names)
            if choice == WHOLE or (atlas.networks and atlas.networks[i] == choice)
        }
    members = tuple(map(tuple, regions.values()))
    centroids = atlas.centroids
    if centroids is not None:
        centroids = np.array([centroids[parcels].mean(axis=0) for parcels in regions.values()])
    region_networks = atlas.networks and tuple(atlas.networks[parcels[0]] for parcels in members)
    return Subset(_label(choice), tuple(regions), region_networks, centroids, members)


def _label(name: str) -> str:
    return re.sub(r"[^a-zA-Z0-9]", "", name)
