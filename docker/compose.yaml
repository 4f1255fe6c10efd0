# DATA=/folder/of/scans docker compose -f docker/compose.yaml run --rm replay raw.h5 -o images.h5
x-replay: &replay
  entrypoint: [/tini, --, phasecycle-replay]
  working_dir: /data
  volumes: ["${DATA:?set DATA to the absolute path of the folder that holds the raw file}:/data"]
  network_mode: none # Gadgetron listens on every interface, without authentication

services:
  replay:
    <<: *replay
    build: {context: .., dockerfile: docker/Dockerfile}

  replay-cuda:
    <<: *replay
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {BASE: "ghcr.io/gadgetron/gadgetron/ubuntu22.04_rt_cuda:latest"}
    volumes: ["${DATA}:/data", "cupy-kernels:/opt/conda/envs/gadgetron/var/cupy"]
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]

volumes:
  cupy-kernels: # or each replay would compile them anew, for half a minute
