# syntax=docker/dockerfile:1
FROM debian:bookworm-slim AS base
# Debian drops superseded versions from its archive, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM base AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3-venv \
    && rm -rf /var/lib/apt/lists/*
COPY requirements.lock /source/requirements.lock
RUN python3 -m venv /opt/rsdcm \
    && /opt/rsdcm/bin/pip install --no-cache-dir --no-deps --requirement /source/requirements.lock
COPY . /source
RUN /opt/rsdcm/bin/pip install --no-cache-dir --no-deps /source \
    && /opt/rsdcm/bin/pip check
# The volume atlas is part of the package. The surface atlas is fetched now, as a job may not be able to.
ADD --checksum=sha256:f3e0f52cd9cfac5730266a36c234db0f86fd7567dae11aed17b7109650fc3205 \
    https://raw.githubusercontent.com/PennLINC/xcp_d/0.14.1/xcp_d/data/atlases/atlas-Gordon/atlas-Gordon_space-fsLR_den-32k_dseg.dlabel.nii \
    /opt/rsdcm/atlases/
RUN chmod -R a+rX /opt/rsdcm

FROM base
LABEL org.opencontainers.image.title="rsdcm-bids" \
      org.opencontainers.image.description="Directed brain networks from resting-state fMRI" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /opt/rsdcm /opt/rsdcm
ENV PATH=/opt/rsdcm/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    LANG=C.UTF-8 \
    RSDCM_ATLAS_CACHE=/opt/rsdcm/atlases
ENTRYPOINT ["rsdcm-bids"]
