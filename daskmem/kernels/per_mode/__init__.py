"""The method of Stolyarov et al. (2005): maximum entropy in each mode, and the fits that set it up."""
