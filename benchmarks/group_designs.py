"""Family-wise error and power of the designs that a formula allows, on fits of simulated BOLD.

A pool of simulated people is scanned in every condition and fitted once. The fits are cached, and
made again when the estimator's source changes. A study draws its people from the pool without
replacement. Studies share people, so the rates are less certain than their number suggests.
"""

import argparse
import hashlib
import inspect
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pooch

import rsdcm_bids
from rsdcm_bids import SparseDCM
from rsdcm_bids.analysis import group_test
from rsdcm_bids.analysis.group._edges import ALPHA
from rsdcm_bids.analysis.group._families import DIRECTION, EDGE, FAMILIES
from rsdcm_bids.analysis.group._quality import edge_estimates, log_precision
from rsdcm_bids.model import simulate_bold
from rsdcm_bids.model._balloon import draw_parameters

NETWORK = np.array(
    [
        [-0.5, 0.2, 0.0, 0.0, -0.2],
        [0.2, -0.5, 0.0, 0.0, 0.0],
        [0.0, 0.3, -0.5, 0.0, 0.0],
        [0.0, 0.0, 0.3, -0.5, 0.2],
        [0.0, 0.0, 0.0, 0.2, -0.5],
    ]
)
RECIPROCAL = (NETWORK + NETWORK.T) / 2
"""Every edge equals its reverse, so any direction that is found is false."""
NETWORKS = ["front"] * 3 + ["back"] * 2
CHANGED = (2, 1)
DIFFERENCE = 0.15
"""Hz, on the edge `CHANGED`."""
SCAN_SD = 0.02
"""Hz: how much each existing edge varies between a person's scans."""
SLOWEST_DECAY = 0.02
"""Hz. Scans whose network would be (nearly) unstable are drawn again."""
LATE = np.array([0.0, 1.0, 0.0, 1.0, 0.0])
"""Seconds: of five reciprocal pairs, four then have one region a second later than the other."""
PERMUTATIONS = 199


@dataclass(frozen=True)
class Scan:
    t_r: float = 2.0
    n_volumes: int = 300
    snr: float = 10.0
    person_sd: float = 0.05
    """Hz: how much each existing edge varies between people."""
    changed: bool = False
    reciprocal: bool = False
    late: bool = False


_FAST = {"t_r": 1.0, "n_volumes": 400, "snr": 5.0, "person_sd": 0.03}
_SHORT = {"t_r": 3.0, "n_volumes": 120, "snr": 5.0, "person_sd": 0.1}
SCANS = {
    "plain": Scan(),
    "again": Scan(),
    "plain+": Scan(changed=True),
    "fast": Scan(**_FAST),
    "fast+": Scan(**_FAST, changed=True),
    "short": Scan(**_SHORT),
    "short+": Scan(**_SHORT, changed=True),
    "equal": Scan(reciprocal=True),
    "late": Scan(reciprocal=True, late=True),
    "late+": Scan(reciprocal=True, late=True, changed=True),
}


def simulate(name: str, person: int) -> np.ndarray:
    scan, own = SCANS[name], np.random.default_rng(person)
    rng = np.random.default_rng([person, 1 + list(SCANS).index(name)])
    typical = (RECIPROCAL if scan.reciprocal else NETWORK).copy()
    exists = (typical != 0) & ~np.eye(len(typical), dtype=bool)
    typical[CHANGED] += DIFFERENCE * scan.changed
    balloon = draw_parameters(own, len(typical))
    while True:
        network = rng.normal(own.normal(typical, scan.person_sd * exists), SCAN_SD * exists)
        if np.linalg.eigvals(network).real.max() < -SLOWEST_DECAY:
            break
    draw = partial(simulate_bold, network, snr=scan.snr, balloon=balloon, random_state=rng)
    if not scan.late:
        return draw(scan.n_volumes, scan.t_r)
    # Sampled every second, a late region is simply read one volume earlier.
    step = round(scan.t_r)
    times = step * np.arange(1, scan.n_volumes + 1)[:, None] - LATE.astype(int)
    return np.take_along_axis(draw(step * (scan.n_volumes + 1), 1.0), times, axis=0)


def fit_pool(name: str, n_people: int, folder: Path) -> dict[str, np.ndarray]:
    """Estimates and variances [person, target, source], and log precision [person]."""
    package = Path(rsdcm_bids.__file__).parent
    sources = sorted([*package.glob("inference/**/*.py"), *package.glob("model/*.py")])
    recipe = [path.read_text() for path in sources] + [inspect.getsource(simulate)]
    recipe += [inspect.getsource(edge_estimates), inspect.getsource(log_precision)]
    recipe.append(repr((SCANS, NETWORK, CHANGED, DIFFERENCE, SCAN_SD, SLOWEST_DECAY, LATE)))
    digest = hashlib.sha256("".join(recipe).encode()).hexdigest()[:12]
    path = folder / f"{name}_{n_people}_{digest}.npz"
    if not path.exists():
        models = [SparseDCM(SCANS[name].t_r).fit(simulate(name, k)) for k in range(n_people)]
        estimates, variances = zip(*map(edge_estimates, models), strict=True)
        folder.mkdir(parents=True, exist_ok=True)
        precision = list(map(log_precision, models))
        np.savez(path, matrices=estimates, variances=variances, log_precision=precision)
    return dict(np.load(path))


@dataclass(frozen=True)
class Study:
    """`groups` lists (people, their variables, their scan in each session).

    A scan named with "?" is the changed one when power is measured.
    """

    formula: str
    contrast: str
    groups: list[tuple[int, dict[str, str], list[str]]]
    dropout: float = 0.0
    """The share of people who miss one of their sessions."""
    family: str = EDGE


STUDIES = {
    "Within people, 20": Study("session", "session", [(20, {}, ["again", "plain?"])]),
    "Within people, 20, a fifth miss a session": Study(
        "session", "session", [(20, {}, ["again", "plain?"])], dropout=0.2
    ),
    "Group by session, 24 + 16, a fifth miss a session": Study(
        "group * session",
        "groupXsession",
        [(24, {"group": "a"}, ["again", "plain"]), (16, {"group": "b"}, ["again", "plain?"])],
        dropout=0.2,
    ),
    "Group, 20 + 20, when only one has a second session, which differs": Study(
        "group + session",
        "group",
        [(20, {"group": "a"}, ["plain?"]), (20, {"group": "b"}, ["again", "plain+"])],
    ),
    "Three levels, 25 + 15 + 10": Study(
        "group",
        "group",
        [
            (25, {"group": "a"}, ["plain"]),
            (15, {"group": "b"}, ["plain?"]),
            (10, {"group": "c"}, ["plain"]),
        ],
    ),
    "Group at three unequal sites, 32 + 28": Study(
        "group + C(site)",
        "group",
        [
            (size, {"group": group, "site": site}, [site + "?" * (group == "b")])
            for site, sizes in {"plain": (20, 10), "fast": (8, 10), "short": (4, 8)}.items()
            for group, size in zip("ab", sizes, strict=True)
        ],
    ),
    "Direction, 20": Study("1", "mean", [(20, {}, ["equal"])], family=DIRECTION),
    "Direction, 20, delays a second apart": Study(
        "1", "mean", [(20, {}, ["late?"])], family=DIRECTION
    ),
}


def draw_scans(study: Study, n_pool: int, changed: bool, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    people, rows = iter(rng.permutation(n_pool)), []
    for size, variables, scans in study.groups:
        names = [name.replace("?", "+" * changed) for name in scans]
        for k in range(size):
            person = {"participant_id": next(people)} | variables
            # Two scans of one condition could have come in either order.
            order = rng.permutation(names) if set(names) == {"again", "plain"} else names
            missed = rng.integers(len(names)) if k < study.dropout * size else None
            rows += [
                person | {"session": session, "scan": name}
                for session, name in enumerate(order)
                if session != missed
            ]
    return pd.DataFrame(rows)


def run_study(study, pool, n_pool: int, changed: bool, allowance: bool, seed: int) -> dict:
    """Each family's matrix of what passes the family-wise correction."""
    scans = draw_scans(study, n_pool, changed, seed)
    drawn = list(zip(scans["scan"], scans["participant_id"], strict=True))
    keys = ["matrices", "variances"] + ["log_precision"] * allowance
    arrays = {key: np.array([pool(name)[key][person] for name, person in drawn]) for key in keys}
    result = group_test(
        scans=scans,
        formula=study.formula,
        networks=NETWORKS,
        n_permutations=PERMUTATIONS,
        random_state=seed,
        **arrays,
    )
    return {own: result.matrix(study.contrast, "pfwe", own).to_numpy() <= ALPHA for own in FAMILIES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=200, help="in the pool")
    parser.add_argument("--studies", type=int, default=500, help="null; power takes a fifth")
    parser.add_argument("--allowance", action="store_true", help="for the quality of the scans")
    parser.add_argument("--only", default="", help="the designs whose names hold these words")
    parser.add_argument("--cache", type=Path, default=pooch.os_cache("rsdcm-bids") / "designs")
    args = parser.parse_args()
    pool = cache(partial(fit_pool, n_people=args.people, folder=args.cache))
    print("Design", *(f"Any false {own}" for own in FAMILIES), "Power", sep=" | ")
    for name, study in STUDIES.items():
        if args.only not in name:
            continue
        run = partial(run_study, study, pool, args.people, allowance=args.allowance)
        null = [run(changed=False, seed=seed) for seed in range(args.studies)]
        # The mean of an edge or of a summary is not zero, but a direction or an outflow is.
        is_null = FAMILIES if study.contrast != "mean" else (DIRECTION, "outflow")
        cells = [
            f"{np.mean([found[own].any() for found in null]):.1%}" if own in is_null else ""
            for own in FAMILIES
        ]
        if any("?" in scan for _, _, scans in study.groups for scan in scans):
            seeds = range(args.studies // 5)
            found = [run(changed=True, seed=seed)[study.family][CHANGED] for seed in seeds]
            cells.append(f"{np.mean(found):.0%}")
        print(name, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
