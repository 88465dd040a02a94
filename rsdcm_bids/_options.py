"""The settings of the commands and their defaults. Light, so that `--help` can show them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

MAX_DEFAULT_THREADS = 8
"""Unless asked, a fit takes no more: its threads share the frequencies, and a scan has few."""

N_PERMUTATIONS = 5000
"""Puts the Monte-Carlo error of p = 0.05 at 0.003."""

_FILES = ("atlas_labels", "add_atlas_labels", "structure", "positions", "prior")


def _settle(name: str, value: Any) -> Any:
    """One spelling for each value, and paths that hold in any working directory."""
    if name == "noise":
        return (value,) if isinstance(value, str) else tuple(dict.fromkeys(value))
    if name in _FILES or (name in ("atlas", "add_atlas") and Path(value).suffix):
        return str(Path(value).absolute())
    return tuple(value) if isinstance(value, list) else value


@dataclass(frozen=True)
class _Options:
    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        """Take what belongs to these options from `values`. None stands for the default."""
        given = {option.name: values.get(option.name) for option in fields(cls)}
        return cls(
            **{name: _settle(name, value) for name, value in given.items() if value is not None}
        )

    def given(self) -> dict[str, Any]:
        """The options that have a value."""
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Selection(_Options):
    """Which runs to fit. `filters` maps short entity names to allowed labels, None for absent."""

    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    task_id: tuple[str, ...] = ()
    space: str | None = None
    filters: Mapping[str, tuple[str | None, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class SeriesOptions(_Options):
    """How a scan becomes regional time series."""

    atlas: str = "Gordon"
    atlas_labels: str | None = None
    add_atlas: str | None = None
    add_atlas_labels: str | None = None
    min_coverage: float = 0.5
    denoise_strategy: str = "simple"
    fd_thresh: float = 0.5
    dummy_scans: int | str = "auto"
    min_time: float = 240.0

    @property
    def label_tables(self) -> tuple[str | None, str | None]:
        """Of the atlas, and of the added one."""
        return self.atlas_labels, self.add_atlas_labels


@dataclass(frozen=True)
class ModelOptions(_Options):
    """How time series become networks."""

    noise: tuple[str, ...] = ("ar",)
    method: str = "spectral"
    band: tuple[float, float] | None = None
    snr: float | None = None
    common_signals: int | str = "auto"
    temper: float | str = "auto"
    structure: str | None = None
    positions: str | None = None
    """For plain tables. The regions of an atlas have their centroids."""
    combine_runs: bool = False
    bootstrap: int = 0
    random_seed: int = 0
    prior: str | None = None
    """A saved study, under which each scan is fitted a second time."""


@dataclass(frozen=True)
class GroupOptions(_Options):
    """How fits are tested across people."""

    formula: str | None = None
    covariates: tuple[str, ...] = ()
    study_model: bool = True
    prior: str | None = None
    """A saved study, in place of one that is learned from these scans."""
    adjust_quality: bool = True
    n_permutations: int = N_PERMUTATIONS
    random_seed: int = 0
    dry_run: bool = False
    command_line: str = ""
    """For the pages."""


@dataclass(frozen=True)
class Resources:
    """What a job may use. None of it changes a result."""

    nprocs: int
    mem_mb: float
    omp_nthreads: int | None = None
    work_dir: Path | None = None
    plugin: Mapping[str, Any] | None = None
