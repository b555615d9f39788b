"""The client side of the protocols, over sockets."""
