"""A whole-head phantom and its gradient-echo signal."""
