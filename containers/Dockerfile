# From the repository's root: docker build -f containers/Dockerfile [--build-arg VARIANT=cuda] -t qsmprep .
ARG BASE_IMAGE=docker.io/library/debian:bookworm-slim
FROM ${BASE_IMAGE}

ARG VARIANT=cpu
ARG TORCH_INDEX
COPY setup.cfg pyproject.toml README.md LICENSE containers/install.sh /opt/source/
COPY qsmprep /opt/source/qsmprep
RUN sh /opt/source/install.sh /opt/source "${VARIANT}" && rm -rf /opt/source

# Singularity mounts the user's home, whose packages must not shadow ours.
ENV PYTHONNOUSERSITE=1 NIPYPE_NO_ET=1 LANG=C.UTF-8
ENTRYPOINT ["qsmprep"]
