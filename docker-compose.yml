# make compose, or: docker compose up --build --exit-code-from device
#
# An edge, and a device under a real CPU limit. The report lands in compose-report/. See docs/deployment.md.
# A second edge holds the trained model with which the demo ends. With PHOTOS, the first edge calibrates on them.
# Debian's docker-compose 1.29 must read this file too. It has defaults for variables, but no `:+`.

x-image: &image
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
      TORCH_INDEX_URL: ${TORCH_INDEX_URL-https://download.pytorch.org/whl/cpu}
  init: true

# The edges share the host's cache of Hugging Face models, and run as its owner so that they can add to it.
x-edge: &edge
  <<: *image
  user: root
  entrypoint:
    - sh
    - -c
    - >-
      exec setpriv --reuid=$$(stat -c %u /hub) --regid=$$(stat -c %g /hub) --clear-groups splitwire "$$@"
      $${PHOTOS:+--demo-pictures=/photos --uses=inf} $${DRAFT:+--demo-draft=$$DRAFT}
    - splitwire
  environment: &hub-environment
    HF_HUB_CACHE: /hub
    HOME: /tmp
    USER: splitwire
    HF_ENDPOINT:
    HF_TOKEN:
    HF_HUB_OFFLINE:
    HF_HUB_DISABLE_XET:
    HF_HUB_DOWNLOAD_TIMEOUT:
    HF_HUB_ETAG_TIMEOUT:
  volumes:
    - &hub ${HF_HUB_CACHE:-~/.cache/huggingface/hub}:/hub
  healthcheck:
    test: [CMD, splitwire, status, --edge=127.0.0.1:50051]
    interval: 10s
    timeout: 15s
    retries: 60
    start_period: 1h # it may calibrate first

x-photos: &photos
  type: bind
  source: ${PHOTOS:-./examples}
  target: /photos
  read_only: true

services:
  edge:
    <<: *edge
    # --insecure: plain text, on this project's private network alone. No port is published.
    command:
      - edge
      - --model=${MODEL:-alexnet}
      - --weights=${WEIGHTS:-random}
      - --uses=${USES:-200}
      - --threads=1
      - --listen=0.0.0.0:50051
      - --insecure
      - --for-demo
    environment:
      <<: *hub-environment
      PHOTOS: ${PHOTOS:-}
      DRAFT: ${DRAFT:-}
    volumes: [*hub, *photos]

  trained-edge:
    <<: *edge
    command: [edge, --model=timm/resnet18.a1_in1k, --threads=1, "--listen=0.0.0.0:50051", --insecure, --for-demo]

  device:
    <<: *image
    command:
      - demo
      - --edge=edge:50051
      - --link=${LINK:-rayleigh:snr_db=0,bandwidth_mhz=5}
      - --count=${COUNT:-30}
      - --slowdown=1
      - --trained-edge=trained-edge:50051
      - --cache=/cache
      - --out=/out
    # A quarter of a CPU in short turns, which acts like a slow one. `make compose CPUS=0.5` overrides these two.
    # They cannot be variables: docker-compose 1.29 then wants a unit, which `docker compose` refuses.
    cpu_quota: 2000
    cpu_period: 8000
    # Docker makes a missing host folder as root. So hand it to the image's user, and become that user.
    user: root
    entrypoint:
      - sh
      - -c
      - chown splitwire /out && exec setpriv --reuid=splitwire --regid=splitwire --clear-groups splitwire "$$@" $${PHOTOS:+--scripts /photos}
      - splitwire
    environment:
      HOME: /home/splitwire
      PHOTOS: ${PHOTOS:-}
    volumes:
      - stages:/cache
      - ./compose-report:/out
      - *photos
    depends_on:
      edge:
        condition: service_healthy
      trained-edge:
        condition: service_healthy

volumes:
  stages:
