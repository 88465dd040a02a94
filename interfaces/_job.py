"""Any step of the group level that stands alone."""

from typing import Any

from nipype.interfaces.base import traits

from rsdcm_bids._outcomes import Outcome
from rsdcm_bids.interfaces._base import Step, StepInputs, StepOutputs
from rsdcm_bids.steps._jobs import Job


class _Inputs(StepInputs):
    job = traits.Instance(Job, mandatory=True, nohash=True)
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class RunJob(Step):
    input_spec = _Inputs
    output_spec = StepOutputs

    def _work(self, inputs: dict[str, Any]) -> Outcome:
        return self.inputs.job.step(n_jobs=self.inputs.num_threads)
