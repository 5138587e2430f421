"""What the half-difference of a channel's two splits tells: it is a realisation of their mean's noise."""
