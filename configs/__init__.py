"""The Hydra config groups, installed as `deepshjb.configs`."""
