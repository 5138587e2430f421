"""The local method, a needlet ILC whose weights are pooled over the sky and over scales."""
