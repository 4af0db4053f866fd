"""The ServerApp that ``flwr run`` starts."""
