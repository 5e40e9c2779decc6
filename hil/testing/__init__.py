"""A pytest plugin, and the contract that every Radio keeps."""
