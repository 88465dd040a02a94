"""Which packages to install, which pyproject.toml could say only as a list to keep up by hand.

`interfaces` and `workflows` stand beside `rsdcm_bids` and install inside it. The links to them
from there serve mypy and import-linter. No build may need those: not every checkout has links.
"""

from setuptools import find_namespace_packages, setup

FOLDERS = {
    "rsdcm_bids": "rsdcm_bids",
    "rsdcm_bids.interfaces": "interfaces",
    "rsdcm_bids.workflows": "workflows",
}

packages = set(FOLDERS)
for package, folder in FOLDERS.items():
    packages |= {f"{package}.{name}" for name in find_namespace_packages(folder)}

setup(packages=sorted(packages), package_dir=FOLDERS)
