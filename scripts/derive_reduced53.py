"""Group the Gordon parcels into the 53 regions of Reduced53.

python -m scripts.derive_reduced53

Ward's clustering of the parcels' centroids merges the closest groups first, and never merges
across a network or a hemisphere. No scan is involved, so the groups are the same for everyone.
"""

import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage

from scripts._atlas_files import DATA, PARCELS

N_GROUPS = 53
# Far more than the size of a brain: a merge across networks or hemispheres comes after all others.
SEPARATION_MM = 1e5


def group_parcels(parcels: pd.DataFrame) -> pd.DataFrame:
    """Name each parcel's group. Groups are numbered in the order of their first parcels."""
    cell = parcels["hemisphere"] + "_" + parcels["network"]
    points = parcels[["x", "y", "z"]].assign(cell=pd.factorize(cell)[0] * SEPARATION_MM)
    cluster = pd.Series(fcluster(linkage(points, "ward"), N_GROUPS, "maxclust"))
    number = cluster.groupby(cell).transform(lambda members: pd.factorize(members)[0] + 1)
    return pd.DataFrame({"name": parcels["name"], "group": cell + "_Group" + number.astype(str)})


if __name__ == "__main__":
    groups = group_parcels(pd.read_csv(PARCELS, sep="\t", keep_default_na=False))
    groups.to_csv(DATA / "atlas-Gordon_seg-Reduced53_groups.tsv", sep="\t", index=False)
