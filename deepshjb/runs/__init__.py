"""A run on disk and on screen: its folder, checkpoints, TensorBoard, progress and report."""
