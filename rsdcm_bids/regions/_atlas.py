"""Atlases: the packaged Gordon-333, a user's image or spheres, or the names above a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.cifti2 import LabelAxis

from rsdcm_bids._errors import InputError
from rsdcm_bids._options import SeriesOptions
from rsdcm_bids.regions._atlas_name import AtlasName
from rsdcm_bids.regions._labelling import label_centroids
from rsdcm_bids.regions._scans import Cifti, is_cifti, open_cifti, read_volume, reading
from rsdcm_bids.regions._spheres import refuse_overlap
from rsdcm_bids.regions._surface_atlas import is_gordon_surface
from rsdcm_bids.tables._cells import heading_key, require_unique
from rsdcm_bids.tables._labels import BACKGROUND, Labels, read_labels
from rsdcm_bids.tables._spheres import read_spheres

DATA_FOLDER = Path(__file__).parents[1] / "data"
GORDON = "Gordon"
# In order of preference: the atlas was published in the first, and warped to the second.
GORDON_SPACES = ("MNI152NLin6Asym", "MNI152NLin2009cAsym", "fsLR")
# Labels stored as scaled integers miss whole numbers by rounding; interpolated ones, by far more.
LABEL_TOLERANCE = 0.01
# Well above any published parcellation. An image with more values is not an atlas.
MAX_PARCELS = 5000


@dataclass(frozen=True, eq=False)
class Atlas:
    """Parcels, in the order that every output keeps."""

    name: str
    names: tuple[str, ...]
    networks: tuple[str, ...] | None
    centroids: np.ndarray | None
    """World coordinates [parcel, 3] in mm, where they are known."""
    indices: tuple[int, ...]
    """Each parcel's value in the image."""
    path: Path | None = None
    """The user's image, or table of spheres."""
    surface: bool | None = None
    """True for an atlas of CIFTI scans, False for one of NIfTI scans, None for either."""
    is_gordon: bool = False
    radii: np.ndarray | None = None
    """[parcel] in mm, if the parcels are spheres about their centroids."""
    joined: tuple["Atlas", ...] = ()
    """An atlas and the one that was added to it, if this is the two together."""

    @property
    def parts(self) -> tuple["Atlas", ...]:
        return self.joined or (self,)

    @property
    def files(self) -> list[AtlasName]:
        return [part.file for part in self.parts if part.file]

    @property
    def file(self) -> AtlasName | None:
        return AtlasName(self.path) if self.path else None

    @property
    def is_personal(self) -> bool:
        """Whether it is one person's own parcellation."""
        return bool(self.file and self.file.subject)


def atlas_of_options(options: SeriesOptions) -> Atlas:
    """The atlas, followed by the regions that were added to it."""
    atlas = load_atlas(options.atlas, options.atlas_labels)
    if options.add_atlas:
        return _join(atlas, load_atlas(options.add_atlas, options.add_atlas_labels, "--add-atlas"))
    if options.add_atlas_labels:
        raise InputError("--add-atlas-labels names the parcels of an image. Add --add-atlas FILE.")
    return atlas


def load_atlas(
    atlas: str | Path = GORDON, labels: str | Path | None = None, option: str = "--atlas"
) -> Atlas:
    """Load `Gordon`, spheres, or a NIfTI or dlabel file with the table that names its parcels."""
    if str(atlas).lower() == GORDON.lower():
        if labels is not None:
            raise InputError(
                f"{option}-labels names the parcels of your own atlas. Add {option} FILE."
            )
        return _load_gordon()
    path = Path(atlas).absolute()
    if not path.suffix and not path.exists():
        raise InputError(
            f"Unknown atlas {str(atlas)!r}. Give Gordon, a NIfTI or dlabel file, or a table of "
            "spheres."
        )
    if AtlasName(path).is_table:
        if labels is not None:
            raise InputError(f"{path} names its own spheres. Leave out {option}-labels.")
        return _load_spheres(path)
    if is_cifti(path) and labels is None and is_gordon_surface(path):
        return replace(_load_gordon(), path=path, surface=True)

    affine = None
    if is_cifti(path):
        values, cifti = read_surface_labels(path)
        table = read_labels(labels) if labels else _embedded_labels(path, cifti, values, option)
    else:
        values, affine = read_volume_labels(path)
        if labels is None:
            raise InputError(f"{path} needs {option}-labels: a table with columns index and name.")
        table = read_labels(labels)
    present = np.unique(values[values > 0]).tolist()
    table = table.without_background(len(present))
    indices = _match_labels(path, present, table, labels or path)
    centroids = None if affine is None else label_centroids(values, affine, indices)
    return Atlas(
        AtlasName(path).label, table.names, table.networks, centroids, indices, path, affine is None
    )


def _load_spheres(path: Path) -> Atlas:
    spheres = read_spheres(path)
    refuse_overlap(path, spheres)
    return Atlas(
        AtlasName(path).label,
        spheres.names,
        spheres.networks,
        spheres.centres,
        tuple(range(1, len(spheres.names) + 1)),
        path,
        surface=False,
        radii=spheres.radii,
    )


def _join(atlas: Atlas, added: Atlas) -> Atlas:
    """A part without networks is one network, under its own name."""
    parts, both = (atlas, added), f"The atlas {atlas.name} and --add-atlas {added.name}"
    if shared := [name for name in added.names if name in atlas.names]:
        raise InputError(f"{both} both have a region {shared[0]!r}. Rename the added one.")
    kinds = {part.surface for part in parts} - {None}
    if len(kinds) > 1:
        raise InputError(
            f"{both} cannot lie on one scan. A dlabel file needs CIFTI scans, and an image or "
            "spheres need NIfTI scans. Give two of one kind."
        )
    networks = [own for part in parts for own in part.networks or [part.name] * len(part.names)]
    spelling = {heading_key(network): network for network in reversed(networks)}
    centroids = [
        np.full((len(part.names), 3), np.nan) if part.centroids is None else part.centroids
        for part in parts
    ]
    return Atlas(
        atlas.name + added.name[0].upper() + added.name[1:],
        atlas.names + added.names,
        tuple(spelling[heading_key(network)] for network in networks),
        np.vstack(centroids),
        tuple(range(1, len(networks) + 1)),
        surface=next(iter(kinds), None),
        joined=parts,
    )


def atlas_from_names(name: str, names: Sequence[str], labels: str | Path | None = None) -> Atlas:
    """The atlas behind series that were extracted elsewhere.

    Gordon's 333 names, in any order, give Gordon in its own order. Other names keep their order,
    and take their networks from the table `labels` if it lists them all.
    """
    gordon = _load_gordon(name)
    if sorted(names) == sorted(gordon.names):
        return gordon
    networks = None
    if labels is not None:
        table = read_labels(labels)
        network_of = dict(zip(table.names, table.networks or (), strict=False))
        if network_of.keys() >= set(names):
            networks = tuple(network_of[parcel] for parcel in names)
    return Atlas(name, tuple(names), networks, None, tuple(range(1, len(names) + 1)))


def read_packaged_table(name: str) -> pd.DataFrame:
    # One network is called "None".
    return pd.read_csv(DATA_FOLDER / name, sep="\t", keep_default_na=False)


def read_volume_labels(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The labels [x, y, z] and the affine of a NIfTI atlas."""
    values, affine = read_volume(path)
    return _whole_labels(path, values), affine


def read_surface_labels(path: Path) -> tuple[np.ndarray, Cifti]:
    """The label of each grayordinate of a dlabel file, and the file's axes."""
    cifti = open_cifti(path)
    if len(cifti.rows) != 1:
        raise InputError(f"{path} holds {len(cifti.rows)} maps. An atlas must have exactly one.")
    with reading(path):
        return _whole_labels(path, np.asarray(cifti.data).ravel()), cifti


def _load_gordon(name: str = GORDON) -> Atlas:
    table = read_packaged_table("atlas-Gordon_dseg.tsv")
    return Atlas(
        name,
        tuple(table["name"]),
        tuple(table["network"]),
        table[["x", "y", "z"]].to_numpy(),
        tuple(table["index"]),
        is_gordon=True,
    )


def _whole_labels(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        values = np.nan_to_num(values, posinf=0, neginf=0)
        whole = np.rint(values)
        if np.abs(values - whole).max() > LABEL_TOLERANCE:
            raise InputError(
                f"{path} holds fractions, so it is no atlas of labels. If you resampled it, "
                "do so again with nearest-neighbour interpolation."
            )
        values = whole
    if values.min() < 0:  # Some surface atlases mark the medial wall with -1.
        values = np.maximum(values, 0)
    return values if values.dtype == np.int16 else values.astype(np.int32)


def _embedded_labels(path: Path, cifti: Cifti, values: np.ndarray, option: str) -> Labels:
    if not isinstance(cifti.rows, LabelAxis):
        raise InputError(f"{path} does not name its parcels. Give {option}-labels.")
    table = cifti.rows.label[0]
    indices = tuple(int(index) for index in np.unique(values) if index and index in table)
    names = tuple(table[index][0] for index in indices)
    require_unique(path, names, "parcel name")
    return Labels(indices, names, None)


def _match_labels(
    path: Path, present: list[int], table: Labels, source: str | Path
) -> tuple[int, ...]:
    """The image's value for each row of the table. Every value must have a row."""
    if not 0 < len(present) <= MAX_PARCELS:
        raise InputError(
            f"{path} has {len(present)} labels; an atlas has from 1 to {MAX_PARCELS}. "
            "Check that it is the right file."
        )
    if table.indices is None:
        if present != list(range(1, len(table.names) + 1)):
            raise InputError(
                f"{source} lists {len(table.names)} names without indices, but {path} has "
                f"{len(present)} labels from {present[0]} to {present[-1]}. Add an index column."
            )
        return tuple(present)
    if table.names and table.names[0].lower() == BACKGROUND and table.indices[-1] not in present:
        raise InputError(
            f"{source} gives the background the index {table.indices[0]}, and {path} has no label "
            f"{table.indices[-1]}, so every name may be one off. Give the background the index 0."
        )
    unnamed = sorted(set(present) - set(table.indices))
    if unnamed:
        raise InputError(
            f"{path} has {len(unnamed)} labels that {source} does not list, such as {unnamed[0]}. "
            "Check that the table's index holds the image's values, and give each a row."
        )
    return table.indices
