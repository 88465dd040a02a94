"""Tasks: the errors and power of testing modulations, three experiments, and the cost of events.

python -m benchmarks.tasks [errors] [attention] [laterality] [rats] [cost]
"""

import argparse
import time
import tracemalloc
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.signal import detrend

from benchmarks._tools import data_folder, delayed, print_table, run_parts
from rsdcm_bids import GroupDCM, SparseDCM
from rsdcm_bids.analysis import group_test
from rsdcm_bids.model import random_network, simulate_bold

T_R, VOLUMES, REGIONS, PEOPLE = 2.0, 300, 5, 16
CHANGE = 0.2
"""Hz, by which the context weakens one edge."""


def blocks(rng: np.random.Generator) -> pd.DataFrame:
    """A stimulus of 12 s at uneven intervals, and a context that is on for half of each 100 s."""
    onsets = np.arange(10, 570, 35) + rng.uniform(0, 12, 16)
    rows = [(onset, 12, "stimulus") for onset in onsets]
    rows += [(onset, 50, "context") for onset in range(30, 560, 100)]
    return pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])


def simulated_study(seed: int, change: float) -> tuple[list[np.ndarray], pd.DataFrame, tuple]:
    """Its scans, their events, and the changed edge: the strongest one that has no reverse.

    The people share the events, the drives and most of each region's delay, so that an error of
    the model is the same in all of them. The stimulus enters that edge's source.
    """
    rng = np.random.default_rng(seed)
    network, events = (
        random_network(REGIONS, n_inputs=1, strength=(0.3, 0.5), random_state=rng),
        blocks(rng),
    )
    edge = np.unravel_index(np.argmax(abs(network) * (network.T == 0)), network.shape)
    drive = {
        "stimulus": 2 * np.eye(REGIONS)[edge[1]],
        "context": rng.permutation(np.eye(REGIONS))[0],
    }
    modulation = np.zeros_like(network)
    modulation[edge] = -change * np.sign(network[edge])
    delays, scans = rng.uniform(-1, 1, REGIONS), []
    while len(scans) < PEOPLE:
        own = network * rng.uniform(0.85, 1.15, network.shape) ** (1 - np.eye(REGIONS))
        if np.linalg.eigvals(own).real.max() >= 0:
            continue
        task = {"events": events, "drive": drive, "modulation": {"context": modulation}}
        bold = simulate_bold(own, VOLUMES, T_R, snr=5, random_state=rng, **task)
        scans.append(delayed(bold, T_R, delays + rng.normal(0, 0.25, REGIONS)))
    return scans, events, edge


def modulation_findings(models: list[SparseDCM], scans: pd.DataFrame, formula: str) -> pd.DataFrame:
    result = group_test(
        [model.unshrunk_connectivity_ for model in models],
        scans.assign(participant_id=range(len(models))),
        formula,
        regions=getattr(models[0], "feature_names_in_", None),
        conditions=models[0].conditions_,
        modulations=[model.unshrunk_modulation_ for model in models],
        modulation_variances=[model.unshrunk_modulation_sd_**2 for model in models],
        n_permutations=1000,
    )
    return result.findings().query("family == 'modulation'")


def _found(seed: int, change: float) -> dict[str, dict[str, bool]]:
    """What one study finds, in the refits that the commands test and in the single fits."""
    scans, events, (target, source) = simulated_study(seed, change)
    fits = {
        "refits": GroupDCM(T_R, modulated=["context"]).fit(scans, events=events).models_,
        "single fits": [SparseDCM(T_R, modulated=["context"]).fit(y, events=events) for y in scans],
    }

    def significant(models: list[SparseDCM]) -> list[tuple[int, int]]:
        """Sources and targets, the strongest first."""
        rows = modulation_findings(models, pd.DataFrame(), "1").query("pfwe <= 0.05")
        rows = rows.sort_values("z", key=abs, ascending=False)
        return list(zip(rows["source"].astype(int), rows["target"].astype(int), strict=True))

    def judge(models: list[SparseDCM]) -> dict[str, bool]:
        edges = significant(models)
        with patch("rsdcm_bids.group._bias.FALSE_MODULATION", 0.0):
            unguarded = significant(models)
        others = set(edges) - {(source, target), (target, source)}
        return {
            "any": bool(edges),
            "any, without the allowance": bool(unguarded),
            "the edge": (source, target) in edges,
            "as the strongest": edges[:1] == [(source, target)],
            "its reverse": (target, source) in edges,
            "another into its target": any(end == target for _, end in others),
            "another elsewhere": any(end != target for _, end in others),
        }

    return {kind: judge(models) for kind, models in fits.items()}


def errors(arguments: argparse.Namespace) -> None:
    """The share of studies in which the mean modulation of an edge has pfwe <= 0.05."""

    def rows() -> Iterator[tuple[str, dict[str, float]]]:
        for change, count in ((CHANGE, arguments.studies // 4), (0.0, arguments.studies)):
            found = [_found(arguments.first + number, change) for number in range(count)]
            for kind in found[0]:
                shares = pd.DataFrame(study[kind] for study in found).mean()
                yield f"{change} Hz, {count} studies, {kind}", dict(shares)

    print_table(rows(), "Modulation")


def as_events(inputs: np.ndarray, conditions: np.ndarray, step: float) -> pd.DataFrame:
    """From inputs [time, condition] that are on or off."""
    changes = np.diff(1 * (inputs > 0.5), axis=0, prepend=0, append=0).T
    (which, starts), stops = np.nonzero(changes > 0), np.nonzero(changes < 0)[1]
    times = {"onset": step * starts, "duration": step * (stops - starts)}
    return pd.DataFrame(times | {"trial_type": conditions[which]})


def experiment(name: str) -> tuple[Any, list[pd.DataFrame], dict[str, list[Any]]]:
    """Its file, its scans, and their events and confounds."""
    data = np.load(data_folder() / f"task/{name}.npz")
    fine = "inputs_fine" in data
    inputs, step = (
        (data["inputs_fine"], data["inputs_dt"]) if fine else (data["inputs"], data["tr"])
    )
    given = {"events": [as_events(own, data["conditions"], float(step)) for own in inputs]}
    if "confounds" in data:
        given["confounds"] = list(data["confounds"])
    scans = [pd.DataFrame(detrend(y, axis=0), columns=data["regions"]) for y in data["bold"]]
    return data, scans, given


def attention(_: argparse.Namespace) -> None:
    """SPM's two models of the same scan, with its masks, and one in which any edge may change."""
    data, scans, given = experiment("attention")
    names, t_r = data["conditions"].tolist(), float(data["tr"])
    for number, label in enumerate(("attention on SPC → V5", "attention on V1 → V5")):
        masks, theirs = data["spm_b"][number].transpose(2, 0, 1), data["spm_B"][number]
        model = SparseDCM(
            t_r,
            structure=data["spm_a"][number],
            driven={
                name: np.flatnonzero(c)
                for name, c in zip(names, data["spm_c"][number].T, strict=True)
            },
            modulated={name: mask for name, mask in zip(names, masks, strict=True) if mask.any()},
        ).fit(scans, **given)
        print(
            f"\n{label}: log evidence {model.log_evidence_:.1f}, SPM's {data['spm_F'][number]:.1f}"
        )
        cells = {
            f"{names[k]}: {data['regions'][j]} → {data['regions'][i]}": (
                model.modulation_[model.conditions_.index(names[k]), i, j],
                model.modulation_sd_[model.conditions_.index(names[k]), i, j],
                theirs[i, j, k],
            )
            for k, i, j in np.argwhere(masks)
        } | {
            f"{data['regions'][j]} → {data['regions'][i]}": (
                model.connectivity_[i, j],
                model.connectivity_sd_[i, j],
                data["spm_A"][number, i, j],
            )
            for i, j in np.argwhere(data["spm_a"][number] > np.eye(3))
        }
        print_table(
            (name, dict(zip(("Hz", "SD", "SPM"), own, strict=True))) for name, own in cells.items()
        )
    free = SparseDCM(t_r, modulated=names[1:]).fit(scans, **given)
    print("\nDrives without masks", pd.DataFrame(free.drive_, data["regions"], free.conditions_))
    for name, change in zip(free.conditions_, free.modulation_, strict=True):
        print(f"\nModulation by {name}", pd.DataFrame(change, *[data["regions"]] * 2), sep="\n")


def laterality(_: argparse.Namespace) -> None:
    """The published model: the task drives all regions, and its two kinds change their decay."""
    data, scans, given = experiment("laterality")
    options = {
        "t_r": float(data["tr"]),
        "structure": data["spm_a"],
        "driven": {"Task": data["regions"].tolist(), "Pictures": [], "Words": []},
        "modulated": dict.fromkeys(("Pictures", "Words"), np.eye(4)),
    }
    each = zip(scans, given["events"], given["confounds"], strict=True)
    fits = {
        "Single fits": [SparseDCM(**options).fit(y, events=e, confounds=c) for y, e, c in each],
        "Refits": GroupDCM(**options).fit(scans, **given).models_,
    }
    people = pd.DataFrame(data["covariates"], columns=data["covariate_names"])
    for name, models in fits.items():
        rows = modulation_findings(models, people, "LI + Handedness + Gender + Age")
        shown = ["contrast", "condition", "target", "effect", "z", "pfwe"]
        print(f"\n{name}", rows.query("contrast == 'LI'")[shown].round(3).to_string(), sep="\n")


def rats(_: argparse.Namespace) -> None:
    """Light drives M1, which drives the thalamus. The insula is a control."""
    data, scans, given = experiment("opto_thalamus")
    rows, t_r = [], float(data["tr"])
    for number, (series, events) in enumerate(zip(scans, given["events"], strict=True), 1):
        drive = SparseDCM(t_r).fit(series, events=events).drive_[:, 0]
        a = SparseDCM(t_r, driven={"light": ["M1"]}).fit(series, events=events).connectivity_
        edges = {"M1 → thalamus": a[1, 0], "its reverse": a[0, 1], "M1 → insula": a[2, 0]}
        rows.append((f"Rat {number}", dict(zip(data["regions"], drive, strict=True)) | edges))
    print_table(rows, "Drives; edges when told of M1")


def _cost(series: np.ndarray, events: pd.DataFrame | None, **options: Any) -> dict[str, float]:
    tracemalloc.start()
    start = time.process_time()
    model = SparseDCM(T_R, **options).fit(series, events=events)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": seconds, "rounds": model.n_iter_, "MB of arrays": peak / 1e6}


def cost(_: argparse.Namespace) -> None:
    events = blocks(np.random.default_rng(0))
    for n, modulated in ((333, None), (30, ["context"]), (30, ["context", "stimulus"])):
        drive = {"stimulus": 2.0 * (np.arange(n) < n / 20), "context": np.eye(n)[-1]}
        series = simulate_bold(random_network(n), VOLUMES, T_R, events=events, drive=drive)
        rest, task = _cost(series, None), _cost(series, events, modulated=modulated)
        ratio = {name: task[name] / rest[name] for name in rest}
        print_table(
            [("As rest", rest), ("Task", task), ("Ratio", ratio)], f"{n} regions, {modulated}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200, help="without a modulation")
    parser.add_argument("--first", type=int, default=1000, help="those below served in designing")
    run_parts(parser, errors, attention, laterality, rats, cost)
