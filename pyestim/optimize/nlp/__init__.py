"""The multi-experiment NLP, and IPOPT. Only here does a solver see the model's rows."""
