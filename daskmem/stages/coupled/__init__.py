"""The solve that keeps the coupling between modes."""
