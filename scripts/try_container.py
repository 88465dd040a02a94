"""Carry out the Dockerfile in a clean Debian root, without Docker, and run the demo there.

apt-get install debootstrap
python -m scripts.try_container atlas-Gordon_space-fsLR_den-32k_dseg.dlabel.nii  # as root

A debootstrap root stands in for the base image, and the file given stands in for the download
in ADD. The demo then runs as Apptainer would run it: under an unknown user id, on a read-only
root, with no home and no network. This tests the Dockerfile's steps, not Docker's reading of them.
"""

import argparse
import hashlib
import json
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]
SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
UNKNOWN_USER = "54321:54321"
HOST_CERTIFICATES = Path("/etc/ssl/certs/ca-certificates.crt")
# Mounts vanish with the namespace that they are made in. $1 is the root; the rest, the command.
ISOLATE = """
root=$1; shift
mount --bind "$root" "$root" && mount -o remount,bind,ro "$root"
mount -t proc proc "$root/proc"
mount -t tmpfs tmpfs "$root/tmp"
mount -t tmpfs tmpfs "$root/dev/shm"
exec "$@"
"""
CHECK_ATLAS = "from rsdcm_bids.regions._surface_atlas import fetch_gordon_surface as f; print(f())"


def run(*command: object) -> None:
    subprocess.run([str(word) for word in command], check=True)


def instructions() -> list[tuple[str, str]]:
    text = re.sub(r"(?m)^#.*\n|\\\n", "", (REPOSITORY / "Dockerfile").read_text())
    return re.findall(r"(?m)^(\w+) +(.*)", text)


def copy_context(context: Path) -> None:
    """What .dockerignore lets through."""
    context.mkdir()
    for name in re.findall(r"(?m)^!(.*)", (REPOSITORY / ".dockerignore").read_text()):
        run("cp", "-a", REPOSITORY / name, context)
    for cache in list(context.rglob("__pycache__")):
        shutil.rmtree(cache)


def run_step(root: Path, command: str) -> None:
    """A RUN step. It trusts the host's certificates, so that it works behind the same proxy."""
    trusted = shutil.copy(HOST_CERTIFICATES, root / "tmp/host.crt")
    variables = f"PATH={SYSTEM_PATH}", "PIP_CERT=/tmp/host.crt", "DEBIAN_FRONTEND=noninteractive"
    run("chroot", root, "env", "-i", *variables, "sh", "-c", command)
    Path(trusted).unlink()


def build(folder: Path, download: Path) -> tuple[Path, list[str], list[str]]:
    """The last stage's root, environment and entry point."""
    context, root = folder / "context", folder
    copy_context(context)
    stages: dict[str, Path] = {}
    variables, entry_point = [], []
    for instruction, text in instructions():
        print(f"--- {instruction} {text}", flush=True)
        match instruction, shlex.split(text):
            case "FROM", [base, *naming]:
                root = folder / f"stage{len(stages)}"
                if base in stages:
                    run("cp", "-a", stages[base], root)
                else:
                    suite = base.removeprefix("debian:").removesuffix("-slim")
                    run("debootstrap", "--variant=minbase", suite, root)
                    shutil.copy("/etc/hosts", root / "etc")
                stages[naming[-1] if naming else root.name] = root
            case "RUN", _:
                run_step(root, text)
            case "COPY", [*origin, source, target]:
                tree = stages[origin[0].removeprefix("--from=")] if origin else context
                (root / target[1:]).parent.mkdir(parents=True, exist_ok=True)
                run("cp", "-aT", f"{tree}/{source}", root / target[1:])
            case "ADD", [checksum, url, target]:
                if not checksum.endswith(hashlib.sha256(download.read_bytes()).hexdigest()):
                    raise SystemExit(f"{download} is not the file at {url}.")
                (root / target[1:]).mkdir(parents=True)
                # Docker, too, leaves a download readable by root alone.
                run("install", "-m", "600", download, root / target[1:] / Path(url).name)
            case "ENV", assignments:
                variables += assignments
            case "ENTRYPOINT", _:
                entry_point = json.loads(text)
            case "LABEL", _:
                pass
            case _:
                raise SystemExit(f"This script cannot carry out {instruction}.")
    return root, variables, entry_point


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("surface_atlas", type=Path, help="a copy of the file that ADD downloads")
    download = parser.parse_args().surface_atlas
    with tempfile.TemporaryDirectory() as folder:
        root, variables, entry_point = build(Path(folder), download)
        for command in (
            [*entry_point, "--version"],
            ["python", "-c", CHECK_ATLAS],
            ["rsdcm", "demo", "/tmp/demo"],
        ):
            print(f"--- {shlex.join(command)}", flush=True)
            run(
                *("unshare", "--mount", "--net", "sh", "-ec", ISOLATE, "sh", root),
                *("chroot", f"--userspec={UNKNOWN_USER}", root, "env", "-i", *variables, *command),
            )
        run("du", "-sh", root)


if __name__ == "__main__":
    main()
