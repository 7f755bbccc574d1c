"""The refined sampler behind `rbds.fit`. It is ours, not the paper's."""
