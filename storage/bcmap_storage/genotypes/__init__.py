"""How calls are encoded and chromosomes named."""
