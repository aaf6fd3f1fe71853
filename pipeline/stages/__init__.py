"""The stages that `dvc repro` and `cellcache run` share, one per module."""
