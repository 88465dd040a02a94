"""The private parts of nipype that the app relies on. These fail when nipype changes them."""

import inspect
import os

import networkx as nx
import pytest
from nipype import Node, Workflow
from nipype.interfaces.utility import Select
from nipype.pipeline.plugins import MultiProcPlugin, SLURMPlugin

from rsdcm_bids.workflows._plugin import IsolatedPlugin, redirect_crashes, urgencies


def crashes_under(plugin, folder):
    """Run a node that fails. Returns what was told of it."""
    workflow = Workflow("wf", base_dir=folder)
    workflow.add_nodes([Node(Select(inlist=[0], index=[5]), name="doomed")])
    workflow.config["execution"] = {
        "crashdump_dir": str(folder),
        "poll_sleep_duration": 0,
        "job_finished_timeout": 0,
    }
    told = []
    redirect_crashes(plugin, lambda node, traceback: told.append((node.name, traceback)))
    with pytest.raises(RuntimeError):
        workflow.run(plugin=plugin)
    assert not list(folder.glob("crash-*")), "nipype made a report of its own"
    return told


def test_a_local_nodes_error_reaches_the_listener(tmp_path):
    ((name, traceback),) = crashes_under(IsolatedPlugin({"n_procs": 1}), tmp_path)
    assert name == "doomed" and "IndexError" in traceback


def test_the_scheduler_does_its_own_work_once_while_the_first_node_runs(tmp_path):
    workflow, events = Workflow("wf", base_dir=tmp_path), []
    first = Node(Select(inlist=[[0, 1]], index=[0]), name="first")
    workflow.connect(first, "out", Node(Select(index=[0]), name="second"), "inlist")
    arguments = {
        "n_procs": 2,
        "status_callback": lambda node, event: events.append(f"{node.name} {event}"),
        "meanwhile": lambda: events.append("meanwhile"),
    }
    workflow.run(plugin=IsolatedPlugin(arguments))
    assert events.count("meanwhile") == 1
    assert events[0] == "first start" and events[-1] == "second end"


def test_a_cluster_job_that_left_no_result_reaches_the_listener(tmp_path, monkeypatch):
    # A queue that takes the job and at once knows nothing of it, as after a cancellation.
    for name, answer in {"sbatch": "Submitted batch job 7", "squeue": ""}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\necho {answer}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("LOGNAME", "someone")
    ((name, traceback),) = crashes_under(SLURMPlugin(plugin_args={}), tmp_path)
    assert name == "doomed" and "results file does not exist" in traceback


@pytest.mark.parametrize("name", [n for n, v in vars(IsolatedPlugin).items() if callable(v)])
def test_each_method_that_the_scheduler_replaces_is_still_nipypes(name):
    ours, theirs = (
        list(inspect.signature(getattr(plugin, name)).parameters)
        for plugin in (IsolatedPlugin, MultiProcPlugin)
    )
    assert ours == theirs


@pytest.mark.parametrize(
    ("processes", "expected"),
    [
        (1, "big0 small0 report0 big1 small1 report1"),
        (2, "big0 small0 big1 small1 report0 report1"),
    ],
)
def test_subjects_are_taken_in_turn_and_their_last_steps_end_together(processes, expected):
    graph = nx.DiGraph()
    for subject in "10":
        report, *fits = nodes = [
            Node(Select(), name=name + subject, mem_gb=gb)
            for name, gb in (("report", 3), ("small", 1), ("big", 2))
        ]
        Workflow(f"subject_{subject}").add_nodes(nodes)
        graph.add_edges_from((fit, report) for fit in fits)
    order = sorted(graph, key=urgencies(graph, processes).get)
    assert [node.name for node in order] == expected.split()
