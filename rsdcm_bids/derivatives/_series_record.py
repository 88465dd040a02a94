"""What written time series record about themselves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
import pandas as pd

from rsdcm_bids._files import digest, file_digest
from rsdcm_bids._options import SeriesOptions
from rsdcm_bids.derivatives._formats import Sidecar
from rsdcm_bids.derivatives._record import Record
from rsdcm_bids.regions._atlas import Atlas, atlas_from_names

NIFTI, CIFTI, XCPD, TABLE = "nifti", "cifti", "xcpd", "table"
"""The kinds of input."""

SAME_T_R = 1e-4
"""Repetition times that differ by less than this share are one, rounded in two ways."""

DESCRIPTION = (
    "One row a volume and one column a parcel. Censored volumes and parcels without data are n/a."
)


@dataclass(frozen=True, kw_only=True)
class SeriesSettings(Record):
    """What must agree between series that are to be compared. Files count by their content."""

    atlas: Annotated[str, "Atlas"]
    atlas_digest: Annotated[str | None, "AtlasDigest"]
    min_coverage: Annotated[float, "MinCoverage"]
    denoise_strategy: Annotated[str, "DenoiseStrategy"]
    fd_thresh: Annotated[float | None, "FDThreshold"]
    dummy_scans: Annotated[int | str | None, "DummyScans"]
    min_time: Annotated[float, "MinTime"]

    @classmethod
    def of(
        cls, options: SeriesOptions, atlas: Atlas, is_xcpd: bool, fd_thresh: float | None
    ) -> Self:
        """`fd_thresh` is the threshold that was applied, which for XCP-D's series may be none."""
        # People's own parcellations differ by design, and compare by their parcels' names.
        digests = [
            file_digest(Path(path))
            for part, labels in zip(atlas.parts, options.label_tables, strict=False)
            for path in (part.path, labels)
            if path and not (part.is_gordon or part.is_personal)
        ]
        return cls(
            atlas=atlas.name,
            atlas_digest=digest("".join(digests).encode()) if digests else None,
            min_coverage=float(options.min_coverage),
            denoise_strategy=XCPD if is_xcpd else options.denoise_strategy,
            fd_thresh=fd_thresh,
            dummy_scans=None if is_xcpd else options.dummy_scans,
            min_time=float(options.min_time),
        )


@dataclass(frozen=True, kw_only=True)
class Parcels(Record):
    """What is known of the parcels, in the order of the table's columns."""

    networks: Annotated[tuple[str, ...] | None, "Network"]
    centroids: Annotated[tuple[tuple[float | None, ...], ...] | None, "Centroid"]

    @classmethod
    def of(cls, atlas: Atlas, names: Sequence[str]) -> Self:
        """The parcels `names` of an atlas. Nothing is known unless it has them all."""
        position = {name: i for i, name in enumerate(atlas.names)}
        if not position.keys() >= set(names):
            return cls(networks=None, centroids=None)
        places, networks, centroids = [position[n] for n in names], atlas.networks, atlas.centroids
        return cls(
            networks=networks and tuple(networks[i] for i in places),
            centroids=None if centroids is None else tuple(map(tuple, centroids[places].tolist())),
        )


@dataclass(frozen=True, kw_only=True)
class SeriesOrigin(Record):
    """Where series come from, and how they are made. A user's table leaves the defaults."""

    description: Annotated[str, "Description"] = DESCRIPTION
    software: Annotated[str, "Software"]
    sources: Annotated[tuple[str, ...], "Sources"]
    run: Annotated[str, "Run"]
    scan: Annotated[str | None, "Scan"] = None
    """The scan's own entities, of which the name of the run's file may lack some."""
    source_path: Annotated[str | None, "SourcePath"] = None
    """Of a user's table. It tells the table from others of the same name."""
    input_type: Annotated[str, "InputType"]
    producer: Annotated[str | None, "InputSoftware"] = None
    """Empty if the input does not name it. None for a user's table, and in version 0.1.0."""
    slice_timing_corrected: Annotated[bool | None, "SliceTimingCorrected"] = None
    t_r: Annotated[float, "RepetitionTime"]
    space: Annotated[str | None, "Space"] = None
    atlas: Annotated[str | None, "Atlas"] = None
    atlas_placement: Annotated[str | None, "AtlasPlacement"] = None
    atlas_notes: Annotated[tuple[str, ...], "AtlasNotes"] = ()
    """On spheres outside the brain, and on parcels that added regions overlap."""
    overlay: Annotated[str | None, "Overlay"] = None
    """The picture of the atlas on the scan, relative to the output folder."""
    settings: Annotated[SeriesSettings | None, "Settings"] = None
    confounds: Annotated[tuple[str, ...], "Confounds"] = ()
    n_dummy: Annotated[int, "DummyScans"] = 0
    warnings: Annotated[tuple[str, ...], "Warnings"] = ()
    mean_fd: Annotated[float | None, "MeanFramewiseDisplacement"] = None
    displacement: Annotated[tuple[float | None, ...] | None, "FramewiseDisplacement"] = None
    parcels: Annotated[Parcels, "Regions"]

    def essentials(self) -> Sidecar:
        """For the fingerprint: without what changes no number, and so must change no file."""
        settings = self.settings and replace(self.settings, min_time=0.0)
        return replace(
            self, settings=settings, source_path=None, producer=None, warnings=()
        ).to_json()


@dataclass(frozen=True, kw_only=True)
class _Extent(Record):
    """A base of its own, so that the counts head the sidecar, above its long lists."""

    n_volumes: Annotated[int, "NumberOfVolumes"]
    n_volumes_used: Annotated[int, "NumberOfVolumesUsed"]
    uncovered: Annotated[tuple[str, ...], "UncoveredParcels"]


@dataclass(frozen=True, kw_only=True)
class SeriesRecord(SeriesOrigin, _Extent):
    """The sidecar of written series: their origin, and how much of them holds data."""

    @classmethod
    def of(cls, origin: SeriesOrigin, series: pd.DataFrame) -> Self:
        present = series.notna()
        return cls(
            n_volumes=len(series),
            n_volumes_used=int(present.any(axis=1).sum()),
            uncovered=tuple(series.columns[~present.any()]),
            **vars(origin),
        )

    def restore_atlas(self, names: Sequence[str]) -> Atlas:
        """The atlas of the series, whose columns are `names`."""
        atlas, centroids = atlas_from_names(self.atlas or "", names), self.parcels.centroids
        return replace(
            atlas,
            names=tuple(names),
            networks=self.parcels.networks,
            centroids=None if centroids is None else np.array(centroids, float),
            is_gordon=atlas.is_gordon and atlas.names == tuple(names),
        )
