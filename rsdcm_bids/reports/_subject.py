"""The report on one subject, or on the tables of `rsdcm fit`, from the files on the disk."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
from markupsafe import Markup

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json
from rsdcm_bids.derivatives._commands import read_commands
from rsdcm_bids.derivatives._fit_files import comparison_path
from rsdcm_bids.derivatives._formats import MISSING, sidecar_path
from rsdcm_bids.derivatives._series_files import SCAN_ENDING, series_stem
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.derivatives._stored_fits import StoredFit, find_fits
from rsdcm_bids.reports._methods import methods_text
from rsdcm_bids.reports._page import Section, render, write_page
from rsdcm_bids.reports._verdict import fit_title, judge_runs, shared_notes

REPORT_MB = 600
"""The memory that a page's figures take, at 333 regions."""


def write_subject_report(out_dir: Path, subject: str, truth: pd.DataFrame | None = None) -> Path:
    """Write sub-<subject>.html. `truth` [target, source] stands beside fits of its regions."""
    return _write(Store(out_dir, subject), f"sub-{subject}", truth)


def write_folder_report(out_dir: Path) -> Path:
    """Write report.html for the fits that lie directly in `out_dir`."""
    return _write(Store(out_dir), "Fitted tables", None)


def _write(store: Store, title: str, truth: pd.DataFrame | None) -> Path:
    # They load matplotlib, which a call whose pages are all current does without.
    from rsdcm_bids.reports._fit_section import deviation_html, fit_html
    from rsdcm_bids.reports._scan_section import scan_html

    fits = find_fits(store.home)
    verdicts = judge_runs(store.status, fits)
    said = " ".join(verdict.notes for verdict in verdicts)
    scans = {table for fit in fits for table in fit.series_tables}
    # A skipped run may have left its series, whose motion shows why.
    scans |= set(store.home.glob(f"**/sub-*{SCAN_ENDING}"))
    rivals = defaultdict(list)
    for fit in fits:
        rivals[fit.stem.name, fit.record.method].append(fit)

    parts: list[tuple[str, Callable[[], Markup]]] = []
    for scan in sorted(scans):
        name = series_stem(scan).name
        parts.append((f"Scan · {name}", partial(scan_html, scan, store.root, said)))
        for key, models in list(rivals.items()):
            if models[0].record.series_files[-1] == scan.name:
                del rivals[key]
                for fit in models:
                    heading = f"Network: {fit_title(fit)} · {fit.record.run}"
                    parts.append((heading, partial(fit_html, fit, truth)))
                    if fit.has_refit:
                        heading = f"Against the study: {fit_title(fit)} · {fit.record.run}"
                        parts.append((heading, partial(deviation_html, fit)))
                if len(models) > 1:
                    parts.append((f"Noise models · {key[0]}", partial(_noise_models, models)))
    if fits:
        parts.append(("Methods", partial(methods_html, methods_text([f.record for f in fits]))))
    if commands := read_commands(store.report):
        parts.append(("Command line", partial(render, "commands.html", commands=commands)))
    sections = [_section(f"part-{k + 1}", *part) for k, part in enumerate(parts)]
    several_atlases = len({verdict.atlas for verdict in verdicts}) > 1
    notes = shared_notes(verdicts)
    opening = render(
        "verdicts.html", verdicts=verdicts, several_atlases=several_atlases, notes=notes
    )
    write_page(store.report, title, opening, sections)
    if not store.report_is_current():
        # A page that came out the same was not written, and would be drawn again by every call.
        store.report.touch()
    return store.report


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
