"""Exact GPs, for a Gaussian likelihood: on all the bags, in neighbourhoods, or on embeddings."""
