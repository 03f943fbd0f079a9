"""Running a task over a scan: grids, chunks, engines, progress, clusters, checkpoints."""
