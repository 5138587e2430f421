"""Tasks, products and their keys, the runner, and split transforms. It knows nothing of the method."""
