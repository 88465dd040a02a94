"""Our changes to nipype's schedulers. No other module touches their private parts."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from nipype.pipeline.plugins.multiproc import MultiProcPlugin

from rsdcm_bids._errors import explain

# A fork inherits the loaded libraries, which take seconds to import. Only Linux forks safely.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")

logger = logging.getLogger(__name__)


def redirect_crashes(plugin: Any, listener: Callable[[Any, str], None]) -> None:
    """Give each crashed node and its traceback to `listener`, in place of nipype's crash file.

    The public `status_callback` is told of a crash, but not of its cause, and nipype's own report
    itself fails on a cluster job that left no result. The Linear plugin calls no such method.
    """

    def report(node: Any, result: dict[str, Any]) -> None:
        listener(node, "".join(result["traceback"]))

    plugin._report_crash = report


class IsolatedPlugin(MultiProcPlugin):
    """Nipype's local scheduler, with a process of its own for each node.

    MultiProc's pool waits for ever once the system kills a worker, as it does when memory runs out,
    and its workers outlive a parent that is killed. Here a killed worker fails only its own node,
    workers end with their parent, and each node's memory goes back to the system.

    The argument `meanwhile` is called once, when the first nodes have been started.
    """

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        # It waits on its workers, so it need not sleep between looks at them.
        config["execution"]["poll_sleep_duration"] = 0
        self._urgency = urgencies(graph, self.processors)
        try:
            super().run(graph, config, updatehash)
        finally:
            for worker, _ in self._task_obj.values():
                worker.kill()
                worker.join()

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        self._taskid += 1
        receiver, sender = _CONTEXT.Pipe(duplex=False)
        log = logging.getLogger("rsdcm_bids").level
        worker = _CONTEXT.Process(target=_work, args=(node, updatehash, sender, log))
        worker.start()
        sender.close()
        self._task_obj[self._taskid] = worker, receiver
        return self._taskid

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        started = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash=updatehash, graph=graph)
        if self._task_obj and self.proc_done.sum() == started:
            self.plugin_args.pop("meanwhile", lambda: None)()
            wait([receiver for _, receiver in self._task_obj.values()])

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        worker, receiver = self._task_obj[taskid]
        if not receiver.poll():
            return None
        with receiver, suppress(EOFError):
            traceback = receiver.recv()
            worker.join()
            return {"result": None, "traceback": traceback}
        worker.join()
        cause = (
            f"Its process was killed (exit code {worker.exitcode}), most likely for want of "
            "memory. Lower --nprocs, or ask for more memory."
        )
        return {"result": None, "traceback": cause}

    def _sort_jobs(self, jobids: Any, scheduler: str | None = None) -> list[int]:
        return sorted(jobids, key=lambda jobid: self._urgency[self.procs[jobid]])


def urgencies(graph: Any, processes: int) -> dict[Any, tuple[int, bool, float]]:
    """Finish one subject before starting the next, and start its largest fit first.

    A subject's last step waits for one more subject for each further process. The last few of them
    then run side by side, and no core is idle at the end.
    """
    workflows = {node: node.fullname.rpartition(".")[0] for node in graph}
    rank = {name: place for place, name in enumerate(sorted(set(workflows.values())))}
    last = {node: not graph.out_degree(node) for node in graph}
    return {
        node: (rank[name] + last[node] * (processes - 1), last[node], -node.mem_gb)
        for node, name in workflows.items()
    }


def _work(node: Any, updatehash: bool, sender: Connection, log_level: int) -> None:
    package = logging.getLogger("rsdcm_bids")
    if not package.handlers:  # A spawned process inherits no settings.
        package.addHandler(logging.StreamHandler())
        package.setLevel(log_level)
        logging.getLogger("nipype.workflow").disabled = True
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        node.run(updatehash=updatehash)
    except Exception as error:
        logger.debug("Nipype failed here:", exc_info=True)
        sender.send(explain(error))
    else:
        sender.send(None)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
