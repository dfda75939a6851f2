"""The wire format and the state machines. No sockets, clock or global randomness."""
