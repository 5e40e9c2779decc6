"""The ZeroMQ control link between the base station and the clients."""
