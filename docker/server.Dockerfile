# From the repository's root: docker build --platform linux/amd64 -f docker/server.Dockerfile -t phasecycle-server .
# For a GPU with CUDA 12, add: --build-arg CUPY='cupy-cuda12x[ctk]'
ARG BASE=python:3.11-slim-bookworm
FROM ${BASE}
ARG CUPY=""
COPY . /tmp/phasecycle
RUN sh /tmp/phasecycle/docker/install-server.sh ${CUPY} && rm -rf /tmp/phasecycle
ENV PATH=/opt/phasecycle/bin:/usr/local/bin:/usr/bin:/bin
ENV PHASECYCLE_PORTABLE_KERNELS=1
ENV PHASECYCLE_NOISE_DIR=/tmp/phasecycle-noise
ENV NUMBA_CACHE_DIR=/opt/phasecycle/kernels
ENV CUPY_CACHE_DIR=/tmp/phasecycle-cupy
EXPOSE 9002
HEALTHCHECK CMD ["/opt/phasecycle/bin/python", "/opt/phasecycle/healthy.py"]
CMD ["/opt/phasecycle/bin/phasecycle-server"]
