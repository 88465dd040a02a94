"""The EM estimator at scale: time and memory at 53 regions, and agreement with its authors.

python -m benchmarks.em size
python -m benchmarks.em authors --people 0 1 2
"""

import argparse
import resource
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks._tools import data_folder
from rsdcm_bids import SparseDCM
from rsdcm_bids.analysis import rho_ec
from rsdcm_bids.model import random_network, simulate_bold

LIMIT_SECONDS, LIMIT_MB = 180, 2048


def timed_fit(bold: np.ndarray, keep: np.ndarray | None, **options) -> tuple[SparseDCM, float]:
    """In CPU seconds, on one thread."""
    start = time.process_time()
    with threadpool_limits(1):
        model = SparseDCM(**options).fit(bold, keep)
    return model, time.process_time() - start


def size() -> bool:
    truth, holds = random_network(53), True
    for drive, noise, censored in (("white", "white", 0), ("ar", "ar", 0), ("ar", "ar", 0.1)):
        bold = simulate_bold(truth, 300, 2.0, noise=drive)
        keep = np.random.default_rng(0).random(len(bold)) >= censored
        model, seconds = timed_fit(bold, keep, t_r=2.0, noise=noise, method="em")
        spectral, quick = timed_fit(bold, keep, t_r=2.0, noise=noise)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"53 x 300, {noise}, {censored:.0%} censored: {seconds:.0f} s "
            f"({seconds / quick:.1f} x spectral), peak {peak:.0f} MB, {model.n_iter_} iterations, "
            f"converged {model.converged_}, rho {rho_ec(model.connectivity_, truth):.2f} "
            f"(spectral {rho_ec(spectral.connectivity_, truth):.2f})",
            flush=True,
        )
        holds &= model.converged_ and seconds < LIMIT_SECONDS and peak < LIMIT_MB
    return holds


def authors(people: list[int]) -> None:
    data = np.load(data_folder() / "authors/lemon74.npz")
    options = {"t_r": float(data["tr"]), "noise": "white", "method": "em", "snr": 15}
    for person in people:
        model, seconds = timed_fit(data["bold"][person], data["keep"][person], **options)
        ours, theirs = model.connectivity_, data["connectivity"][person]
        print(
            f"person {person}: r {rho_ec(ours, theirs):.3f}, antisymmetric part "
            f"{rho_ec(ours - ours.T, theirs - theirs.T):.2f}, density {model.support_.mean():.2f}, "
            f"median decay {np.median(ours.diagonal()):.2f}, {model.n_iter_} iterations, "
            f"{seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("size", "authors"), nargs="?", default="size")
    parser.add_argument("--people", type=int, nargs="+", default=range(5))
    args = parser.parse_args()
    if args.part == "authors":
        authors(args.people)
    elif not size():
        raise SystemExit(f"Missed: convergence within {LIMIT_SECONDS} s and {LIMIT_MB} MB.")
