"""LeNet, its data, and the conversion of torch models."""
