"""Whether "nothing", "pairs" and "directions" hold, against the truth or a person's other scan.

python -m benchmarks.readings
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from benchmarks._tools import data_folder
from rsdcm_bids import SparseDCM
from rsdcm_bids.analysis import diagnose, rho_ec
from rsdcm_bids.analysis._reading import DIRECTIONS, NOTHING, PAIRS, PROBABLE
from rsdcm_bids.model import simulate_bold

Judged = tuple[SparseDCM, str]
"""A fit, and what can be read from it."""
N_SIMULATED, N_PEOPLE = 20, 10


def judge(series: np.ndarray, t_r: float) -> Judged:
    model = SparseDCM(t_r).fit(series.astype(float))
    return model, diagnose(model, series.astype(float))["Readable"]


def unconnected() -> Iterator[tuple[Judged, np.ndarray]]:
    for seed in range(2 * N_SIMULATED):
        truth = -0.5 * np.eye((2, 3, 5, 15)[seed % 4])
        yield judge(simulate_bold(truth, 300, 2.0, random_state=seed), 2.0), truth


def simulated(name: str) -> Iterator[tuple[Judged, np.ndarray]]:
    file = np.load(data_folder() / "simulated" / f"{name}.npz")
    for number, series in enumerate(file["bold"][:N_SIMULATED]):
        yield judge(series, float(file["tr"])), file["truth"][number % len(file["truth"])]


def retested(name: str, sessions: list[int]) -> Iterator[tuple[Judged, np.ndarray]]:
    file = np.load(data_folder() / "rest" / f"{name}.npz")
    for scans in file["bold"][:N_PEOPLE, sessions]:
        first, second = (judge(series, float(file["tr"])) for series in scans)
        yield from ((first, second[0].connectivity_), (second, first[0].connectivity_))


def summarise(cases: Iterator[tuple[Judged, np.ndarray]]) -> list[str]:
    words, agreement, arrows, wrong = Counter(), [], 0, 0
    for (model, word), other in cases:
        words[word] += 1
        if word != NOTHING and other.any(where=~np.eye(len(other), dtype=bool)):
            agreement.append(rho_ec(model.connectivity_ + model.connectivity_.T, other + other.T))
        drawn = (model.direction_probability_ >= PROBABLE) & (word == DIRECTIONS)
        arrows += drawn.sum()
        wrong += (drawn & (abs(other) <= abs(other).T)).sum()
    pairs = f"{np.median(agreement):.2f} ({min(agreement):.2f})" if agreement else ""
    return [*(str(words[w]) for w in (NOTHING, PAIRS, DIRECTIONS)), pairs, f"{wrong} of {arrows}"]


def main() -> None:
    data_folder()
    print("| Scans | nothing | pairs | directions | Pairs' r, median (lowest) | Wrong arrows |")
    print("|---" * 6 + "|")
    for name, cases in {
        "Simulated, 2 to 15 unconnected regions": unconnected(),
        "Simulated, the paper's 7 regions": simulated("paper_white"),
        "Simulated, 20 regions with delays": simulated("study20"),
        "HCP, 25 components, 14 minutes": retested("hcp_ica25_retest", [0, 2]),
        "Patients, 50 regions, 8 minutes, band-passed": retested("stages_retest", [0, 1]),
    }.items():
        print(f"| {' | '.join([name, *summarise(cases)])} |", flush=True)


if __name__ == "__main__":
    main()
