import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from rsdcm_bids import InputError
from rsdcm_bids._options import ModelOptions, SeriesOptions
from rsdcm_bids.experiments._simulation import write_demo
from rsdcm_bids.workflows import init_connectivity_wf

PAGE = Path(__file__).parents[2] / "docs" / "pipelines.md"


def test_the_documented_example_finds_the_strongest_true_edge(tmp_path):
    truth, _ = write_demo(tmp_path / "demo" / "fmriprep", tmp_path / "truth.tsv", 2)
    (script,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    (tmp_path / "example.py").write_text(script)
    output = subprocess.check_output([sys.executable, "example.py"], cwd=tmp_path, text=True)
    found = re.findall(r"Strongest edge: (\w+) -> (\w+),", output)
    assert len(found) == 2 and all(abs(truth.loc[target, source]) > 0.5 for source, target in found)
    assert (tmp_path / "networks" / "dataset_description.json").exists()


def test_nodes_declare_their_threads_and_a_memory_that_grows_with_the_network(tmp_path):
    workflow = init_connectivity_wf(
        output_dir=tmp_path, networks=["Visual", "Whole"], omp_nthreads=3
    )
    small, large = workflow.get_node("fit_Visual"), workflow.get_node("fit_Whole")
    assert small.mem_gb < large.mem_gb and large.n_procs == large.inputs.num_threads == 3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fd_threshold": 0.2}, "fd_threshold"),
        ({"networks": "Vision"}, "Visual"),
        ({"temper": 2}, "temper"),
    ],
)
def test_wrong_settings_are_refused_while_building(tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        init_connectivity_wf(output_dir=tmp_path, **settings)


def test_the_papers_estimator_does_not_depend_on_a_runs_events(tmp_path):
    em, default = (
        init_connectivity_wf(output_dir=tmp_path, networks="Visual", **method).get_node("extract")
        for method in ({"method": "em"}, {})
    )
    assert em.inputs.events_optional is True and not default.inputs.events_optional


def test_every_setting_that_the_builder_takes_reaches_its_node(tmp_path):
    (centres := tmp_path / "centres.tsv").write_text("name\tx\ty\tz\n")
    workflow = init_connectivity_wf(output_dir=tmp_path, networks="Visual", positions=centres)
    nodes = workflow.get_node("extract"), workflow.get_node("fit_Visual")
    assert nodes[1].inputs.positions == str(centres)
    for node, options in zip(nodes, (SeriesOptions, ModelOptions), strict=True):
        assert {field.name for field in fields(options)} <= set(node.inputs.trait_names())
