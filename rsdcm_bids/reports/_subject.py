"""The report on one subject, or on the tables of `rsdcm fit`, from the files on the disk."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from markupsafe import Markup

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json
from rsdcm_bids.analysis._metrics import rho_ec, rmse
from rsdcm_bids.derivatives._fit_files import comparison_path
from rsdcm_bids.derivatives._formats import MISSING, read_series, sidecar_path
from rsdcm_bids.derivatives._series_files import SCAN_ENDING, read_coverage, series_stem
from rsdcm_bids.derivatives._series_record import SeriesRecord
from rsdcm_bids.derivatives._stored_fits import StoredFit, find_fits
from rsdcm_bids.reports import _fit_plots as plots
from rsdcm_bids.reports._methods import methods_text
from rsdcm_bids.reports._network_plots import colour_limit, plot_flow, strongest_edges
from rsdcm_bids.reports._page import Section, render, write_page
from rsdcm_bids.reports._pictures import THIRD, Picture, draw, draw_brain, draw_matrix
from rsdcm_bids.reports._style import PAGE_WIDTH, data_uri
from rsdcm_bids.reports._verdict import fit_doubts, fit_title, judge_runs

MIN_CERTAIN_EDGES = 3
"""With fewer edges judged present, a list of only those would say too little of the network."""
DEVIATION_SCALE = 5.0
"""In z. It is fixed, so that a person who is like the study looks pale."""


def write_subject_report(out_dir: Path, subject: str, truth: pd.DataFrame | None = None) -> Path:
    """Write sub-<subject>.html. `truth` [target, source] stands beside fits of its regions."""
    name = f"sub-{subject}"
    return _write(out_dir / f"{name}.html", name, out_dir / name / f"{name}_status.tsv", truth)


def write_folder_report(out_dir: Path) -> Path:
    """Write report.html for the fits that lie directly in `out_dir`."""
    return _write(out_dir / "report.html", "Fitted tables", out_dir / "status.tsv", None)


def _write(path: Path, title: str, status: Path, truth: pd.DataFrame | None) -> Path:
    fits = find_fits(status.parent)
    verdicts = judge_runs(status, fits)
    scans = {table for fit in fits for table in fit.series_tables}
    # A skipped run may have left its series, whose motion shows why.
    scans |= set(status.parent.glob(f"**/sub-*{SCAN_ENDING}"))
    rivals = defaultdict(list)
    for fit in fits:
        rivals[fit.stem.name, fit.record.method].append(fit)

    parts: list[tuple[str, Callable[[], Markup]]] = []
    for scan in sorted(scans):
        name = series_stem(scan).name
        parts.append((f"Scan · {name}", partial(_scan, scan, path.parent)))
        for key, models in list(rivals.items()):
            if models[0].record.series_files[-1] == scan.name:
                del rivals[key]
                for fit in models:
                    heading = f"Network: {fit_title(fit)} · {fit.record.run}"
                    parts.append((heading, partial(_fit, fit, truth)))
                    if fit.has_refit:
                        heading = f"Against the study: {fit_title(fit)} · {fit.record.run}"
                        parts.append((heading, partial(_deviation, fit)))
                if len(models) > 1:
                    parts.append((f"Noise models · {key[0]}", partial(_noise_models, models)))
    if fits:
        parts.append(("Methods", partial(methods_html, methods_text([f.record for f in fits]))))
    sections = [_section(f"part-{k + 1}", *part) for k, part in enumerate(parts)]
    several_atlases = len({verdict.atlas for verdict in verdicts}) > 1
    opening = render("verdicts.html", verdicts=verdicts, several_atlases=several_atlases)
    return write_page(path, title, opening, sections)


def _section(anchor: str, title: str, build: Callable[[], Markup]) -> Section:
    """A missing or damaged file costs its own section, not the page."""
    try:
        return Section(anchor, title, build())
    except (InputError, OSError) as error:
        return Section(
            anchor, title, Markup('<p class="alert">Cannot be shown: {}</p>').format(error)
        )


def methods_html(markdown: str) -> Markup:
    text, _, references = markdown.partition("## References")
    return render(
        "methods.html",
        paragraphs=[part for part in text.split("\n\n") if part.strip() and part[0] != "#"],
        references=[line.removeprefix("- ") for line in references.splitlines() if line.strip()],
    )


def _scan(path: Path, out_dir: Path) -> Markup:
    record = SeriesRecord.read(path)
    censored = read_series(path).isna().all(axis=1).to_numpy()
    settings, displacement = record.settings, record.displacement
    overlay = motion = coverage = None
    if record.overlay:
        overlay = Picture(data_uri((out_dir / record.overlay).read_bytes(), "image/png"), 1)
    if displacement or censored.any():
        motion = draw(
            plots.plot_motion,
            displacement or np.full(len(censored), np.nan),
            censored,
            record.t_r,
            threshold=settings.fd_thresh if settings and displacement else None,
            size=(2 * THIRD, 2.4),
        )
    if settings and (shares := read_coverage(path)) is not None:
        coverage = draw(plots.plot_coverage, shares, settings.min_coverage, size=(THIRD, 2.4))
    return render("scan.html", scan=record, overlay=overlay, motion=motion, coverage=coverage)


def _fit(fit: StoredFit, truth: pd.DataFrame | None) -> Markup:
    model, runs, effective = fit.model(), fit.series(), fit.matrix()
    regions = fit.record.regions
    networks = regions.known_networks
    layers = {"Influence (Hz)": effective}
    if fit.record.method != "em":
        layers["Standard deviation (Hz)"] = fit.matrix("effectivesd")
        layers["Probability of the edge"] = fit.matrix("inclusion").round(2)
    if hasattr(model, "direction_probability_"):
        layers["Probability of the direction"] = fit.matrix("direction").round(2)
    # Real scans often leave no edge certain. The largest estimates are then shown all the same.
    n_edges = int(model.support_.sum() - model.support_.trace())
    ranked = fit.matrix("effectivesparse") if n_edges >= MIN_CERTAIN_EDGES else effective

    recovery, limit = None, None
    if truth is not None and set(effective.columns) <= set(truth.columns):
        truth = truth.loc[effective.index, effective.columns]
        limit = max(colour_limit(truth), colour_limit(effective))
        recovery = {
            "picture": draw_matrix({"True influence (Hz)": truth}, networks, limit=limit),
            "correlation": rho_ec(effective, truth),
            "rmse": rmse(effective, truth),
        }
    small = (THIRD, 2.9)
    return render(
        "fit.html",
        fit=fit.record,
        file=fit.path.name,
        doubts=list(fit_doubts(fit.record)),
        n_edges=n_edges,
        uncertain=ranked is effective,
        n_fitted=len(model.support_),
        decay=float(np.median(np.diag(model.connectivity_))),
        matrix=draw_matrix(layers, networks, limit=limit),
        recovery=recovery,
        brain=draw_brain(ranked, regions),
        columns=list(layers),
        strongest=[
            (
                regions.names[source],
                regions.names[target],
                [layer.iat[target, source] for layer in layers.values()],
                effective.iat[source, target],
            )
            for target, source in strongest_edges(ranked.to_numpy())
        ],
        flow=draw(plot_flow, effective, networks=networks, size=(PAGE_WIDTH, 3.2)),
        functional=draw(plots.plot_functional_fit, model, runs, size=small),
        spectra=draw(plots.plot_spectra, model, runs, size=small),
        hrf=draw(plots.plot_hrf, model, size=small),
    )


def _deviation(single: StoredFit) -> Markup:
    fit = single.refit()
    regions, deviation, effective = fit.record.regions, fit.matrix("deviation"), fit.matrix()
    layers = {"Deviation (z)": deviation, "Influence (Hz)": effective}
    return render(
        "deviation.html",
        fit=fit.record,
        file=fit.path.name,
        matrix=draw_matrix(layers, regions.known_networks, limit=DEVIATION_SCALE),
        rows=[
            (regions.names[j], regions.names[i], deviation.iat[i, j], effective.iat[i, j])
            for i, j in strongest_edges(deviation.to_numpy())
        ],
    )


def _noise_models(fits: Sequence[StoredFit]) -> Markup:
    path = comparison_path(fits[0].stem)
    sidecar = read_json(sidecar_path(path)) if path.exists() else {}
    if sidecar.get("Method") != fits[0].record.method:
        return render("noise_models.html", table=None)
    table = pd.read_csv(path, sep="\t", na_values=[MISSING], keep_default_na=False)
    return render(
        "noise_models.html",
        table=table.dropna(axis=1, how="all").astype(object).where(table.notna(), None),
        sidecar=sidecar,
    )
