"""VBAgg and MVBAgg: sparse variational GPs, for any likelihood and any number of bags."""
