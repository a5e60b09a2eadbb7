"""A job over points and paths: tiles, devices, moments and storage."""
