# docker compose -f docker/server.compose.yaml up server
x-server: &server
  platform: linux/amd64
  ports: ["${ADDRESS:-127.0.0.1}:9002:9002"] # there is no authentication; give ADDRESS on a closed network only
  restart: unless-stopped
  stop_grace_period: 10m # running scans are finished

services:
  server:
    <<: *server
    image: phasecycle-server
    build: {context: .., dockerfile: docker/server.Dockerfile}

  server-cuda:
    <<: *server
    image: phasecycle-server-cuda
    profiles: [cuda]
    build:
      context: ..
      dockerfile: docker/server.Dockerfile
      args: {CUPY: "cupy-cuda12x[ctk]"}
    volumes: ["cupy-kernels:/tmp/phasecycle-cupy"]
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]

volumes:
  cupy-kernels: # or each new container would compile them anew
