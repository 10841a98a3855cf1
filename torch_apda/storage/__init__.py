"""Where tensors live: their spaces, their shards, and an optimizer's buffers."""
