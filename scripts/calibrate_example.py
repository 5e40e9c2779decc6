"""Calibrate a bench's mixers, save the result, and check it on one product.

Usage: python scripts/calibrate_example.py [BENCH [CALIBRATION.json]]
"""

import sys

import numpy as np

import hil

name = sys.argv[1] if len(sys.argv) > 1 else "wired"
rng = np.random.default_rng(0)
weights, inputs = rng.standard_normal((32, 100)), rng.standard_normal((200, 100))
exact = inputs @ weights.T

with hil.open_bench(name) as bench:
    calibration = hil.calibrate_mixer(bench)
    calibration.save(sys.argv[2] if len(sys.argv) > 2 else "calibration.json")
    products = bench.mvm(weights, inputs, epsilon=0.1)

for client, fit in calibration.mixers.items():
    error = np.linalg.norm(products[client - 1] - exact) / np.linalg.norm(exact)
    print(f"client {client} ({calibration.kind}): a_max {fit.a_max}, kappa {fit.kappa}, error {error:.3f}")
