"""The kernel that corrects each component, its network and its training."""
