"""What the interfaces share."""

from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, TraitedSpec, traits
from threadpoolctl import threadpool_limits

from rsdcm_bids._outcomes import Outcome, attempt


class StepInputs(BaseInterfaceInputSpec):
    keep_going = traits.Bool(
        False,
        usedefault=True,
        desc="on bad input, leave the outputs undefined instead of raising an error",
    )


class StepOutputs(TraitedSpec):
    outcome = traits.Any(desc="how the step ended: has `status` and `reason`")


class Step(SimpleInterface):
    """A step that keeps its results in the output folder.

    It knows from the content of its inputs whether they are current, which nipype's cache of
    names and times does not. So it always runs, and returns at once if nothing is to be done.
    """

    _always_run = True

    def _work(self, inputs: dict[str, Any]) -> Outcome:
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs.get_traitsfree()
        with threadpool_limits(1):
            outcome = (
                attempt(lambda: self._work(inputs)) if inputs["keep_going"] else self._work(inputs)
            )
        self._results["outcome"] = outcome
        return runtime
