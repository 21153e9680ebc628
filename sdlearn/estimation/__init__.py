"""The simplex design, the two schemes, and penalties."""
