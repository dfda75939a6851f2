"""Hosts and lossy links made of network namespaces, for the testbed, the real clients and the tests."""
