"""Hosts and lossy links made of network namespaces, for the testbed, the scoreboard and the tests."""
