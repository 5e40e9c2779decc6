"""The beamformer problem, its solvers, and the energy models."""
