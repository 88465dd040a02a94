"""From the outcomes of a subject's steps to the status table and the report."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, traits

from rsdcm_bids._outcomes import Outcome
from rsdcm_bids.interfaces._base import Step, StepInputs, StepOutputs
from rsdcm_bids.steps._plan import SubjectPlan
from rsdcm_bids.steps._summary import summarise


class _Inputs(StepInputs):
    output_dir = Directory(mandatory=True, hash_files=False)
    plan = traits.Instance(SubjectPlan, mandatory=True, nohash=True)
    networks = traits.List(traits.Str, mandatory=True)
    steps = traits.List(traits.Str, usedefault=True, desc="the names of the steps before this")
    outcomes = traits.List(traits.Instance(Outcome), usedefault=True, nohash=True, desc="theirs")
    truth = traits.Any(None, usedefault=True, nohash=True, desc="a known network to show")
    command = traits.Str(usedefault=True, desc="the command line, for the report")


class Summarise(Step):
    input_spec = _Inputs
    output_spec = StepOutputs

    def _work(self, inputs: dict[str, Any]) -> Outcome:
        given = self.inputs
        outcomes = dict(zip(given.steps, given.outcomes, strict=True))
        out_dir = Path(given.output_dir)
        return summarise(out_dir, given.plan, given.networks, outcomes, given.truth, given.command)
