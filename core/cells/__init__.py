"""From users' frames to cells, and back."""
