"""A node's sockets for links: the handshakes that give each link its keys, and the links that have them."""
