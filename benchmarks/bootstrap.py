"""Size and power of the bootstrap comparison of noise models, on the paper's simulations.

python -m benchmarks.bootstrap white     how often a coloured model wrongly wins
python -m benchmarks.bootstrap var       how often one rightly wins
"""

import argparse
import time
from collections import Counter

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks._tools import data_folder
from rsdcm_bids import SparseDCM
from rsdcm_bids.analysis import compare_noise_models
from rsdcm_bids.analysis._comparison import MIN_BOOTSTRAP
from rsdcm_bids.analysis._metrics import edges

MAX_WRONG = 0.1
OFTEN = 0.9
"""A selection frequency that a reader would take for a reliable edge."""


def study(drive: str, sets: int, draws: int, noise: list[str], method: str) -> float:
    """Prints the tallies, and returns the share of sets in which a coloured model won."""
    data = np.load(data_folder() / f"simulated/paper_{drive}.npz")
    verdicts, unaided = Counter(), Counter()
    tested, real, start = 0, [], time.process_time()
    for seed, bold in enumerate(data["bold"][:sets]):
        estimator = SparseDCM(float(data["tr"]), method=method, random_state=seed)
        result = compare_noise_models(estimator, bold, noise=noise)
        unaided[result.verdict] += 1
        # No model wins without a gain in evidence, so draws are spent only where there is one.
        if result.table.gain.max() > 0:
            result = compare_noise_models(estimator, bold, noise=noise, n_bootstrap=draws)
            often = edges(result.selection_frequency[noise[1]]) >= OFTEN
            real += list(edges(data["truth"][seed])[often] != 0)
            tested += 1
        verdicts[result.verdict] += 1
        print(f"set {seed}: {result.verdict}. {result.explanation}", flush=True)
    print(
        f"{drive} drive, {sets} sets, {tested} with a gain, {time.process_time() - start:.0f} s\n"
        f"  verdicts with {draws} draws: {dict(verdicts)}\n  without draws: {dict(unaided)}\n"
        f"  of {len(real)} edges selected in {OFTEN:.0%} of {noise[1]} draws, {sum(real)} are real"
    )
    return 1 - (verdicts["white"] + verdicts["undecided"]) / sets


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drive", choices=("white", "var"))
    parser.add_argument("--sets", type=int, default=50)
    parser.add_argument("--draws", type=int, default=MIN_BOOTSTRAP)
    parser.add_argument("--rivals", nargs="+", default=["ar", "var"])
    parser.add_argument("--method", choices=("spectral", "em"), default="spectral")
    args = parser.parse_args()
    with threadpool_limits(1):
        coloured = study(args.drive, args.sets, args.draws, ["white", *args.rivals], args.method)
    if args.drive == "white" and coloured > MAX_WRONG + 1e-9:
        raise SystemExit(f"Missed: a coloured model won in {coloured:.0%} of the sets.")
