"""`farstate margin`: the worst link that a scenario's expectations survive."""
