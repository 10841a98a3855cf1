"""What a run knows: its scalars, the last two gradients, and the points that it has put aside."""
