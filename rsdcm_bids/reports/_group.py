"""The group report, from the files in OUT_DIR/group and the subjects' records."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes

from rsdcm_bids._files import read_json
from rsdcm_bids._names import GRID, stem
from rsdcm_bids.analysis._metrics import edges
from rsdcm_bids.analysis.group._design import MEAN
from rsdcm_bids.analysis.group._edges import ALPHA
from rsdcm_bids.analysis.group._families import DIRECTION, NETWORK, OUTFLOW, SELF
from rsdcm_bids.derivatives._fit_record import FitRecord, Regions
from rsdcm_bids.derivatives._formats import sidecar_path
from rsdcm_bids.derivatives._group_files import GroupFiles, find_analyses
from rsdcm_bids.derivatives._stored_fits import find_fits, subject_folders
from rsdcm_bids.reports._network_plots import colour_limit, strongest_edges
from rsdcm_bids.reports._page import Section, render, write_page
from rsdcm_bids.reports._pictures import HALF, draw, draw_brain, draw_matrix
from rsdcm_bids.reports._style import COOL, shorten
from rsdcm_bids.reports._verdict import judge_runs

MAX_OUTLINED = 200
"""More outlines would hide the matrix, so the other cells are left blank instead."""
NOISE_SCALE = 5
"""An effect's colour scale spans at least this many standard errors, so that noise looks pale."""
QUALITY_ROWS = 5000
"""Rows in one table: a browser still sorts them at once, and they fit on a page."""
LISTED, NEAREST = 15, 3
"""Rows of a summary family: at most, and at least even if none passes."""

_OTHER_FAMILIES = (DIRECTION, NETWORK, OUTFLOW, SELF)
_OF_VERSION_1: dict[str, Any] = {"Notes": [], "Incomplete": {}, "StudyModel": None, "Formula": None}
"""What the sidecars of version 0.1.0 lack."""


def write_group_report(out_dir: Path) -> Path:
    sections, summaries = [], []
    overview: list[dict[str, Any]] = []
    for files in find_analyses(out_dir / "group"):
        summary, findings = _OF_VERSION_1 | files.summary(), files.findings()
        if replaced := files.replaced_fits():
            summary["Warnings"].append(
                f"Out of date: {len(replaced)} of its fits have been replaced or removed since. "
                "Run the group level again."
            )
        summaries.append(summary)
        anchor, title = files.name, _title(files.stem, files.desc)
        sections.append(Section(anchor, f"Design · {title}", _design(files, summary)))
        for contrast in summary["Contrasts"]:
            html, counts = _effect(files, summary, contrast)
            label = contrast["Label"]
            if findings is not None:
                more, counts["others"] = _families(findings, contrast)
                html += more
            heading = "Group mean" if label == MEAN else f"Effect of {label}"
            sections.append(Section(f"{anchor}_{label}", f"{heading} · {title}", html))
            overview.append({"title": title, "summary": summary, "contrast": contrast} | counts)
        if files.path(MEAN, "icc").exists():
            html = _reliability(files, summary)
            sections.append(Section(f"{anchor}_icc", f"Reliability · {title}", html))
    for path in sorted((out_dir / "group").glob("[!.]*_desc-noisemodels*_stats.tsv")):
        start, _, suffix = path.name.removesuffix("_stats.tsv").partition("_desc-noisemodels")
        html = render(
            "group_models.html",
            rows=pd.read_csv(path, sep="\t").to_dict("records"),
            sidecar=read_json(sidecar_path(path)),
        )
        sections.append(Section(path.stem, f"Noise models · {_title(start, suffix)}", html))

    rows = _quality_rows(out_dir)
    for first in range(0, len(rows), QUALITY_ROWS):
        html = render("quality.html", rows=rows[first : first + QUALITY_ROWS])
        title = "Quality of each run" + (f", from row {first + 1}" if first else "")
        sections.append(Section(f"quality-{first + 1}", title, html))
    methods = dict.fromkeys(render("group_methods.html", summary=s) for s in summaries)
    sections.append(Section("methods", "Methods", Markup().join(methods)))

    warnings = defaultdict(list)
    for row in overview:
        for warning in row["summary"]["Warnings"] if row["contrast"]["Label"] == MEAN else ():
            warnings[warning].append(row["title"])
    opening = render(
        "group.html",
        overview=overview,
        warnings=warnings,
        n_analyses=len(summaries),
        verdicts=Counter(row["verdict"].word for row in rows),
        alpha=ALPHA,
    )
    return write_page(out_dir / "group.html", "Group", opening, sections)


def _title(name: str, desc: str) -> str:
    return ", ".join(filter(None, [*(part.partition("-")[2] for part in name.split("_")), desc]))


def _design(files: GroupFiles, summary: dict[str, Any]) -> Markup:
    design = pd.read_csv(files.design, sep="\t")
    design = design.drop(columns=["participant_id", "n_scans", "scan_names"], errors="ignore")
    left_out = defaultdict(list)
    for person, reason in summary["LeftOut"].items():
        left_out[reason].append(f"sub-{person}")
    picture = None
    if summary["Covariates"]:
        picture = draw(_plot_design, design, size=(HALF, 1 + 0.3 * len(design.columns)))
    return render(
        "design.html", summary=summary, file=files.design.name, picture=picture, left_out=left_out
    )


def _plot_design(design: pd.DataFrame, *, ax: Axes) -> Axes:
    ordered = design.sort_values(list(design.columns))
    scaled = ((ordered - ordered.min()) / (ordered.max() - ordered.min())).fillna(1)
    extent = (0.5, len(design) + 0.5, len(design.columns) - 0.5, -0.5)
    ax.imshow(
        scaled.T,
        cmap="Greys",
        vmin=-0.15,
        vmax=1.2,
        aspect="auto",
        interpolation="none",
        extent=extent,
    )
    ax.set_yticks(range(len(design.columns)), [shorten(name) for name in design.columns])
    ax.set_xlabel("Rows of the design, sorted")
    ax.locator_params(axis="x", integer=True)
    return ax


def _effect(
    files: GroupFiles, summary: dict[str, Any], contrast: dict[str, Any]
) -> tuple[Markup, dict[str, Any]]:
    effect, error, z, p_fwe, p_fdr = (
        files.matrix(contrast["Label"], stat) for stat in ("effect", "se", "z", "pfwe", "pfdr")
    )
    # Within people, only those count who have the edge in more than one condition.
    people = files.matrix(contrast["Label"] if contrast.get("Within") else MEAN, "n")
    regions = Regions.from_json(summary["Regions"])
    significant = (p_fwe <= ALPHA).to_numpy()
    counts: dict[str, Any] = {
        "others": {},
        "n_people": contrast.get("NumberOfPeople", summary["NumberOfPeople"]),
        "n_tested": int(z.notna().to_numpy().sum()),
        "n_fwe": int(significant.sum()),
        "n_fdr": int((p_fdr <= ALPHA).to_numpy().sum()),
    }
    layers = {f"Effect ({contrast['Units']})": effect, "z": z, "p (FWE)": p_fwe, "p (FDR)": p_fdr}
    # Where something is significant, the table lists what the brain shows.
    shown = effect.where(significant | effect.isna(), 0)
    crowded = counts["n_fwe"] > MAX_OUTLINED
    style = {"shown": shown} if crowded else {"marked": significant}
    listed = strongest_edges((shown if significant.any() else z).to_numpy())
    # A joint test has no standard error, and its effect is a range, which noise alone widens.
    noise = (effect / 2 if contrast.get("Joint") else error).fillna(0).median(axis=None)
    limit = max(colour_limit(effect), NOISE_SCALE * noise)
    html = render(
        "effect.html",
        contrast=contrast,
        file=files.path(contrast["Label"], "effect").name,
        alpha=ALPHA,
        matrix=draw_matrix(layers, regions.known_networks, limit=limit, **style),
        crowded=crowded,
        brain=draw_brain(shown, regions),
        rows=[
            [regions.names[source], regions.names[target]]
            + [matrix.iat[target, source] for matrix in (effect, error, z, p_fwe, p_fdr, people)]
            for target, source in listed
        ],
        **counts,
    )
    return html, counts


def _families(findings: pd.DataFrame, contrast: dict[str, Any]) -> tuple[Markup, dict[str, int]]:
    """The tests beside those of the edges, and how many of each family pass."""
    own = findings[findings["contrast"] == contrast["Label"]]
    counts, rows = {}, {}
    for family in _OTHER_FAMILIES:
        tests = own[own["family"] == family]
        counts[family] = int((tests["pfwe"] <= ALPHA).sum())
        rows[family] = tests.head(min(counts[family], LISTED) or NEAREST).to_dict("records")
    return render("families.html", contrast=contrast, counts=counts, rows=rows), counts


def _reliability(files: GroupFiles, summary: dict[str, Any]) -> Markup:
    icc = files.matrix(MEAN, "icc")
    values = edges(icc.to_numpy())
    values = values[np.isfinite(values)]
    return render(
        "reliability.html",
        summary=summary,
        quartiles=np.quantile(values, [0.25, 0.5, 0.75]) if values.size else [None] * 3,
        matrix=draw_matrix(
            {"ICC": icc}, Regions.from_json(summary["Regions"]).known_networks, limit=1
        ),
        histogram=draw(_plot_icc, values, size=(HALF, 2.6)),
    )


def _plot_icc(values: np.ndarray, *, ax: Axes) -> Axes:
    ax.hist(np.clip(values, -1, 1), bins=40, range=(-1, 1), color=COOL)
    ax.set(xlabel="ICC", ylabel="Edges")
    ax.locator_params(axis="y", integer=True)
    return ax


def _quality_rows(out_dir: Path) -> list[dict[str, Any]]:
    rows = []
    for subject, folder in subject_folders(out_dir).items():
        page = out_dir / f"sub-{subject}.html"
        for verdict in judge_runs(folder / f"{folder.name}_status.tsv", find_fits(folder)):
            row = _quality([fit.record for fit in verdict.fits])
            # Records of thousands of people need not stay in memory.
            verdict.fits.clear()
            link = quote(page.name) if page.exists() else None
            row["run"] = stem(verdict.run, ("sub", *GRID)).replace("_", " ")
            rows.append(row | {"subject": folder.name, "link": link, "verdict": verdict})
    return rows


def _quality(fits: list[FitRecord]) -> dict[str, Any]:
    """A run's figures, with the worst of its fits."""
    if not fits:
        return dict.fromkeys(["minutes", "censored", "motion", "rho_fc", "gain"])

    def lowest(values: Iterable[float | None]) -> float | None:
        return min((value for value in values if value is not None), default=None)

    first = fits[0]
    return {
        "minutes": first.n_volumes_used * first.t_r / 60,
        "censored": 100 * (1 - first.n_volumes_used / first.n_volumes),
        "motion": first.mean_fd,
        "rho_fc": lowest(fit.rho_fc for fit in fits),
        "gain": lowest(fit.diagnostics.held_out_gain for fit in fits),
    }
