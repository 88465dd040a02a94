"""From regional time series to a directed network."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits

from rsdcm_bids._errors import InputError
from rsdcm_bids._options import ModelOptions
from rsdcm_bids._outcomes import Outcome
from rsdcm_bids.derivatives._fit_files import model_path, split_name
from rsdcm_bids.inference._checks import METHODS, NOISE_MODELS
from rsdcm_bids.interfaces._base import Step, StepInputs, StepOutputs
from rsdcm_bids.steps._fit import make_fits


class _Inputs(StepInputs):
    timeseries_files = InputMultiObject(
        File(), desc="outputs of ExtractSeries; several runs share one model"
    )
    network = traits.Str(
        mandatory=True, desc="one value of --networks; a list by its absolute path"
    )
    noise = InputMultiObject(traits.Enum(*NOISE_MODELS), desc="one or more, as --noise")
    method = traits.Enum(*METHODS, desc="as --method")
    band = traits.Tuple(traits.Float, traits.Float, desc="as --band")
    snr = traits.Float(desc="as --snr")
    common_signals = traits.Union(traits.Enum("auto"), traits.Int, desc="as --common-signals")
    temper = traits.Union(traits.Enum("auto"), traits.Float, desc="as --temper")
    structure = File(exists=True, desc="as --structure")
    prior = File(exists=True, desc="as --prior")
    combine_runs = traits.Bool(desc="drop `run` and `dir` from the names even of a single run")
    bootstrap = traits.Range(low=0, desc="as --bootstrap")
    random_seed = traits.Range(low=0, desc="as --random-seed")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads for the fit")
    mem_mb = traits.Float(nohash=True, desc="refuse a fit that would need more memory")


class _Outputs(StepOutputs):
    connectivity_files = traits.List(File(), desc="A, [target, source], for each noise model")
    model_files = traits.List(File(), desc="the same fits, for SparseDCM.load")


class FitNetwork(Step):
    """Fit one network, and write its matrices and models beside the time series.

    Settings that are left undefined take the defaults of ``rsdcm-bids``.
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, inputs: dict[str, Any]) -> Outcome:
        if not inputs.get("timeseries_files"):
            if inputs["keep_going"]:
                return Outcome()
            raise InputError("FitNetwork needs timeseries_files.")
        outcome = make_fits(
            [Path(file).absolute() for file in inputs["timeseries_files"]],
            inputs["network"],
            ModelOptions.pick(inputs),
            n_jobs=inputs["num_threads"],
            memory_mb=inputs.get("mem_mb"),
        )
        self._results["connectivity_files"] = [str(file) for file in outcome.files]
        self._results["model_files"] = [
            str(model_path(*split_name(file))) for file in outcome.files
        ]
        return outcome
