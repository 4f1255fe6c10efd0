# From the repository's root: docker build -f docker/Dockerfile -t phasecycle .
# For a GPU, add: --build-arg BASE=ghcr.io/gadgetron/gadgetron/ubuntu22.04_rt_cuda:latest
ARG BASE=ghcr.io/gadgetron/gadgetron/ubuntu22.04_rt_nocuda:latest
FROM ${BASE}

ENV GADGETRON_HOME=/opt/conda/envs/gadgetron
ENV PATH=${GADGETRON_HOME}/bin:${PATH}
ENV CUPY_CACHE_DIR=${GADGETRON_HOME}/var/cupy
COPY --chown=1000 . /tmp/phasecycle
RUN bash /tmp/phasecycle/docker/install.sh "${GADGETRON_HOME}" && rm -rf /tmp/phasecycle && mkdir -p "${CUPY_CACHE_DIR}"
EXPOSE 9002
