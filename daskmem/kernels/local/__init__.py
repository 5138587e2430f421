"""The local method, which cleans one field with no model of the foregrounds.

It is an internal linear combination (ILC) of the channels in needlet bands (Delabrouille et al. 2009).
needlets.py defines the bands of l, zones.py divides each band's sky, and pooling.py fits the weights of all
those regions together. The last two steps are the project's own (docs/local.md).
"""
