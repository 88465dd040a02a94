"""The surface Gordon atlas, which is downloaded on first use."""

import os
from pathlib import Path

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import file_digest

FILE_NAME = "atlas-Gordon_space-fsLR_den-32k_dseg.dlabel.nii"
FOLDER_URL = (
    "https://raw.githubusercontent.com/PennLINC/xcp_d/0.14.1/xcp_d/data/atlases/atlas-Gordon"
)
SHA256 = "f3e0f52cd9cfac5730266a36c234db0f86fd7567dae11aed17b7109650fc3205"
CACHE_VARIABLE = "RSDCM_ATLAS_CACHE"
# A compute node without a route to the internet should fail soon, not hang.
TIMEOUT_SECONDS = 20


def is_gordon_surface(path: Path) -> bool:
    """Whether a file is, byte for byte, the atlas that would be downloaded."""
    return path.is_file() and os.access(path, os.R_OK) and file_digest(path) == SHA256


def fetch_gordon_surface() -> Path:
    """The verified dlabel file, from the cache if it is there. A full cache may be read-only."""
    import pooch  # Slow to import, and only CIFTI scans need it.

    cache = Path(os.environ.get(CACHE_VARIABLE) or pooch.os_cache("rsdcm-bids"))
    path, url = cache / FILE_NAME, f"{FOLDER_URL}/{FILE_NAME}"
    try:
        if not is_gordon_surface(path):
            cache.mkdir(parents=True, exist_ok=True)
            downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
            pooch.retrieve(url, f"sha256:{SHA256}", FILE_NAME, cache, downloader=downloader)
    except (OSError, ValueError) as error:
        raise InputError(
            f"CIFTI scans need the surface Gordon atlas, which could not be downloaded to {cache} "
            f"({error}). Fetch {url} on another machine, then put it in a folder named by "
            f"{CACHE_VARIABLE}, or pass it as --atlas FILE."
        ) from error
    return path
