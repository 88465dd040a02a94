"""A subject's last step: the status table and the report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, traits

from rsdcm_bids.interfaces._base import Step, StepInputs, StepOutputs
from rsdcm_bids.io._planning import SubjectPlan
from rsdcm_bids.io._status import FITTED, Outcome, update_status
from rsdcm_bids.io._store import Store
from rsdcm_bids.reports._subject import write_subject_report


class _Inputs(StepInputs):
    output_dir = Directory(mandatory=True, hash_files=False)
    plan = traits.Instance(SubjectPlan, mandatory=True, nohash=True)
    networks = traits.List(traits.Str, mandatory=True)
    steps = traits.List(traits.Str, usedefault=True, desc="the names of the steps before this")
    outcomes = traits.List(traits.Instance(Outcome), usedefault=True, nohash=True, desc="theirs")
    truth = traits.Any(None, usedefault=True, nohash=True, desc="a known network to show")


class Summarise(Step):
    input_spec = _Inputs
    output_spec = StepOutputs

    def _work(self, inputs: dict[str, Any]) -> Outcome:
        given = self.inputs
        outcomes = dict(zip(given.steps, given.outcomes, strict=True))
        return summarise(Path(given.output_dir), given.plan, given.networks, outcomes, given.truth)


def summarise(
    out_dir: Path,
    plan: SubjectPlan,
    networks: Sequence[str],
    outcomes: Mapping[str, Outcome],
    truth: Any = None,
) -> Outcome:
    store = Store(out_dir, plan.subject)
    with store.locked():
        update_status(store, plan.conclude(networks, outcomes), plan.unselected)
        return Outcome(FITTED, files=(write_subject_report(out_dir, plan.subject, truth=truth),))
