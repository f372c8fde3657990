x-common: &common
  build: .
  image: deepshjb
  shm_size: 2gb # NCCL needs more than the default 64 MB
  volumes:
    - runs:/workspace/runs

services:
  train: # docker compose run --rm train train problem=storage
    <<: *common
    profiles: [gpu]
    stop_grace_period: 1m # time to write the checkpoint
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  train-cpu:
    <<: *common
    profiles: [cpu]
    stop_grace_period: 1m

  tensorboard: # docker compose up tensorboard
    <<: *common
    entrypoint: [tensorboard, --logdir, /workspace/runs, --host, 0.0.0.0]
    command: []
    ports:
      - "127.0.0.1:6006:6006"

volumes:
  runs:
