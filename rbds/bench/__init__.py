"""`rbds bench`: the refined sampler beside its peers, and the speed of both samplers."""
