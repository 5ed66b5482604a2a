"""`harq-gym paper`: the results figures and claims of Jabi et al., computed afresh."""
