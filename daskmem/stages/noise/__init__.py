"""The channels' noise: its power by l, its pattern on the sky, and what the splits show of it."""
