"""The commands' steps in this process, with the simplest model and no pages, for quick tests."""

from functools import partial

import pytest

from rsdcm_bids._options import ModelOptions, Selection, SeriesOptions
from rsdcm_bids._outcomes import attempt
from rsdcm_bids.datasets._dataset import locate_dataset
from rsdcm_bids.steps import _fit, _group, _summary, _tables
from rsdcm_bids.steps._participant import finish_output, prepare_output
from rsdcm_bids.steps._plan import fit_step, make_plan, require_runs, series_step
from rsdcm_bids.steps._series import make_series

SIMPLE = {"common_signals": 0, "temper": 1.0}
MEMORY_MB = 4000


def hurry(patch: pytest.MonkeyPatch):
    """Leave out the diagnostics' refits and the drawing of pages."""
    keys = ("HeldOutGain", "SplitHalfAgreement", "SplitHalfDirectionAgreement")
    patch.setattr(_fit, "diagnose", lambda *_: dict.fromkeys(keys) | {"Warnings": []})
    patch.setattr(_summary, "write_subject_report", lambda *_, **__: None)
    patch.setattr(_tables, "write_folder_report", lambda _: None)
    patch.setattr(_group, "write_group_report", lambda _: None)


def plan(root, networks=None, **options):
    given = SIMPLE | options
    records = (kind.pick(given) for kind in (Selection, SeriesOptions, ModelOptions))
    return make_plan(locate_dataset(root), *records, networks, MEMORY_MB)


def participant_level(root, out, networks=None, **options):
    """Returns the wanted runs' status, and all that the steps had to say."""
    made, rows, said = plan(root, networks, **options), [], []
    require_runs(made)
    prepare_output(made, out)
    for subject in made.subjects:
        ended = {}
        for number, group in enumerate(subject.groups):
            series = [attempt(partial(make_series, run.path, out, made.series)) for run in group]
            ended |= {series_step(number, place): step for place, step in enumerate(series)}
            tables = [table for step in series for table in step.files]
            for subset in made.subsets if tables else ():
                fit = partial(_fit.make_fits, tables, subset.request, made.model)
                ended[fit_step(number, subset.name)] = attempt(fit)
        summary = _summary.summarise(out, subject, made.networks, ended)
        said += [
            text for step in (*ended.values(), summary) for text in (step.reason, *step.doubts)
        ]
        rows += subject.conclude(made.networks, ended)
    finish_output(made, out)
    return rows, " ".join(said)


def group_level(root, out, **options):
    """Returns the log."""
    lines = []
    _group.run_group_level(
        root, out, log=lines.append, **{"n_permutations": 20, "study_model": False} | options
    )
    return "\n".join(lines)


def fit_tables(tables, out, t_r=2.0, **options):
    model = ModelOptions.pick(SIMPLE | options)
    return _tables.fit_tables(tables, t_r, out, model, 1, MEMORY_MB)[0]
