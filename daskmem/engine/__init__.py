"""Tasks, products and their keys, the runner, and blocked transforms. It knows nothing of the method."""
