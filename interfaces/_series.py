"""From a scan to regional time series."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, traits

from rsdcm_bids._options import SeriesOptions
from rsdcm_bids._outcomes import Outcome
from rsdcm_bids.datasets._denoising import STRATEGIES
from rsdcm_bids.interfaces._base import Step, StepInputs, StepOutputs
from rsdcm_bids.steps._series import make_series


class _Inputs(StepInputs):
    bold_file = File(
        mandatory=True,
        desc="fMRIPrep's NIfTI or CIFTI series, or XCP-D's table of them, under its BIDS name",
    )
    output_dir = Directory(mandatory=True, hash_files=False, desc="root of the derivatives")
    confounds_file = File(exists=True, desc="by default, the run's own beside bold_file")
    mask_file = File(exists=True, desc="brain mask; by default, the run's own beside bold_file")
    t_r = traits.Float(desc="repetition time in seconds; by default, from the sidecar")
    atlas = traits.Str(desc="Gordon (the default), or the path of an image or of spheres")
    atlas_labels = File(exists=True, desc="table that names the parcels of your own atlas")
    add_atlas = traits.Str(desc="as --add-atlas")
    add_atlas_labels = File(exists=True, desc="as --add-atlas-labels")
    min_coverage = traits.Range(0.0, 1.0, desc="as --min-coverage")
    denoise_strategy = traits.Enum(*STRATEGIES, desc="as --denoise-strategy")
    fd_thresh = traits.Range(low=0.0, desc="as --fd-thresh")
    dummy_scans = traits.Union(traits.Enum("auto"), traits.Range(low=0), desc="as --dummy-scans")
    min_time = traits.Range(low=0.0, desc="as --min-time")


class _Outputs(StepOutputs):
    timeseries_file = File(desc="denoised series, one column a parcel; censored rows are n/a")


class ExtractSeries(Step):
    """Average a scan within parcels, denoise it, and write series, coverage and correlations.

    Settings that are left undefined take the defaults of ``rsdcm-bids``.
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, inputs: dict[str, Any]) -> Outcome:
        bold, out_dir = Path(inputs["bold_file"]).absolute(), Path(inputs["output_dir"]).absolute()
        given = {
            name: Path(inputs[key]).absolute() if (key := f"{name}_file") in inputs else None
            for name in ("confounds", "mask")
        }
        options = SeriesOptions.pick(inputs)
        outcome = make_series(bold, out_dir, options, t_r=inputs.get("t_r"), **given)
        self._results["timeseries_file"] = str(outcome.files[0])
        return outcome
