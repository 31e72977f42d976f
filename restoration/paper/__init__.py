"""The experiments of Ahookhosh and Neumaier's paper on bound-constrained OSGA."""
